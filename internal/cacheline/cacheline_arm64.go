package cacheline

const canStream = false

func streamLines(to, from []byte) { copy(to, from) }
