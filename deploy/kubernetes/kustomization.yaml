# kubectl apply -k deploy/kubernetes
resources: [manifests.yaml]
images:
  - {name: ringproxy, newName: ringproxy, newTag: latest} # where you have pushed the image
configMapGenerator:
  - name: ringproxy
    files: [ringproxy.yaml]
    # With a fixed name, a change reaches the running pods, which reload it.
    options: {disableNameSuffixHash: true}
