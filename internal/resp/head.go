package resp

// A Head is what the first bytes of a canonical command tell of it.
type Head struct {
	Args [][]byte
	// MoreBytes are missing from the last of Args, and MoreArgs after that.
	MoreBytes, MoreArgs int
}

// ReadHead takes any prefix of a Request's Wire.
func ReadHead(in []byte) (h Head) {
	var p Parser
	count, pos, state := p.length(in, 0)
	for h.MoreArgs = int(count); state == lineWhole && h.MoreArgs > 0 && pos < len(in); h.MoreArgs-- {
		var size int64
		if size, pos, state = p.length(in, pos); state != lineWhole || size < 0 {
			break
		}
		arg := in[pos:][:min(size, int64(len(in)-pos))]
		h.Args, h.MoreBytes, pos = append(h.Args, arg), int(size)-len(arg), pos+len(arg)+2
	}
	return h
}
