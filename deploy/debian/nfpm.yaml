# scripts/dist runs this, with the files of an archive in dist/stage.
name: ringproxy
arch: ${ARCH}
version: ${DEB_VERSION}
version_schema: none
section: database
priority: optional
maintainer: The ringproxy maintainers
description: |-
  Sharding proxy for Redis and memcached
  It makes many servers look like one, and moves keys when a shard is added.
contents:
  - {src: dist/stage/ringproxy, dst: /usr/bin/ringproxy}
  - {src: deploy/systemd/ringproxy.service, dst: /lib/systemd/system/ringproxy.service}
  - {src: deploy/systemd/ringproxy.yaml, dst: /etc/ringproxy/ringproxy.yaml, type: config|noreplace}
  - {src: dist/stage/completions/ringproxy.bash, dst: /usr/share/bash-completion/completions/ringproxy}
  - {src: dist/stage/completions/ringproxy.zsh, dst: /usr/share/zsh/vendor-completions/_ringproxy}
  - {src: dist/stage/completions/ringproxy.fish, dst: /usr/share/fish/vendor_completions.d/ringproxy.fish}
  - {src: README.md, dst: /usr/share/doc/ringproxy/README.md}
  - {src: config.example.yaml, dst: /usr/share/doc/ringproxy/config.example.yaml}
  - {src: docs, dst: /usr/share/doc/ringproxy/docs, type: tree}
  - {src: dist/stage/deploy, dst: /usr/share/doc/ringproxy/deploy, type: tree}
scripts:
  postinstall: deploy/debian/postinst
  preremove: deploy/debian/prerm
