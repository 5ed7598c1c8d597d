module github.com/ringproxy/ringproxy

go 1.26.0
