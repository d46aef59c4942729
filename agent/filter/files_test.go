package filter_test

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"io"
	"strings"
)

// program is the start of a Windows program.
const program = "MZ\x90\x00\x03\x00\x00\x00\x04\x00\x00\x00\xff\xff"

// mixed returns a message with a text and the given parts.
func mixed(parts ...string) string {
	return "From: bob@example.org\nMIME-Version: 1.0\nContent-Type: multipart/mixed; boundary=b\n\n" +
		"--b\n\nPlease see the file.\n--b\n" + strings.Join(parts, "\n--b\n") + "\n--b--\n"
}

func attached(name, content string) string {
	return encoded("Content-Type: application/octet-stream\nContent-Disposition: attachment; filename=\"=?utf-8?b?"+
		base64.StdEncoding.EncodeToString([]byte(name))+"?=\"", content)
}

func encoded(header, content string) string {
	lines := []string{header, "Content-Transfer-Encoding: base64", ""}
	for text := base64.StdEncoding.EncodeToString([]byte(content)); text != ""; text = text[min(len(text), 76):] {
		lines = append(lines, text[:min(len(text), 76)])
	}
	return strings.Join(lines, "\n")
}

// zipped returns a zip file of the given names and contents, in turn.
func zipped(files ...string) string { return zippedWith(zip.FileHeader{Method: zip.Deflate}, files...) }

func zippedWith(model zip.FileHeader, files ...string) string {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for i := 0; i < len(files); i += 2 {
		header := model
		header.Name = files[i]
		must(io.WriteString(must(w.CreateHeader(&header)), files[i+1]))
	}
	check(w.Close())
	return out.String()
}

func nested(depth int, name, content string) string {
	for range depth {
		name, content = "inner.zip", zipped(name, content)
	}
	return content
}

func gzipped(name, content string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	w.Name = name
	must(io.WriteString(w, content))
	check(w.Close())
	return out.String()
}

func tarred(name, content string) string {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	check(w.WriteHeader(&tar.Header{Name: name, Size: int64(len(content))}))
	must(io.WriteString(w, content))
	check(w.Close())
	return out.String()
}
