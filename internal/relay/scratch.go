package relay

// maxScratch is the most elements of scratch space that outlive their use. It is
// below loop.MaxCopied, so a slice that the loop has kept is never written again.
const maxScratch = 256 << 10

// Recycle empties a scratch slice, and lets go of one that has grown large.
func Recycle[T byte | int](scratch []T) []T {
	if cap(scratch) > maxScratch {
		return nil
	}
	return scratch[:0]
}
