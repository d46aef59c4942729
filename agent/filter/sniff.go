package filter

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
)

// headSize is how much of a file it takes to know its format. ISO 9660 needs the most.
const headSize = 0x8006

// A packing is the way in which a format holds other files.
type packing int

const (
	notPacked packing = iota
	packedZip
	packedTar
	packedGzip
	packedBzip2
	packedMessage
	packedOpaque // in a way that is not read here
)

// A format is a kind of file that shows in its first bytes.
type format struct {
	offset    int
	magic     string
	extension string
	types     string // those that senders declare for it
	packing   packing
}

const executableTypes = "application/x-msdownload application/x-dosexec application/x-msdos-program application/vnd.microsoft.portable-executable"

// formats is never changed.
var formats = []format{
	{0, "MZ", "exe", executableTypes, notPacked},
	{0, "\x7fELF", "elf", "application/x-executable application/x-elf", notPacked},
	{0, "\xcf\xfa\xed\xfe", "macho", "application/x-mach-binary", notPacked},
	{0, "\xce\xfa\xed\xfe", "macho", "application/x-mach-binary", notPacked},
	{0, "L\x00\x00\x00\x01\x14\x02\x00", "lnk", "application/x-ms-shortcut", notPacked},
	{0, "ITSF\x03\x00\x00\x00", "chm", "application/vnd.ms-htmlhelp", notPacked},
	{0, "%PDF-", "pdf", "application/pdf", notPacked},
	{0, `{\rtf`, "rtf", "application/rtf text/rtf", notPacked},
	{0, "\x89PNG\r\n\x1a\n", "png", "image/png", notPacked},
	{0, "\xff\xd8\xff", "jpg", "image/jpeg", notPacked},
	{0, "GIF87a", "gif", "image/gif", notPacked},
	{0, "GIF89a", "gif", "image/gif", notPacked},
	{0, "PK\x03\x04", "zip", "application/zip application/x-zip-compressed", packedZip},
	{0, "PK\x05\x06", "zip", "application/zip application/x-zip-compressed", packedZip},
	{0, "PK\x07\x08", "zip", "application/zip application/x-zip-compressed", packedZip},
	{0, "\x1f\x8b\x08", "gz", "application/gzip application/x-gzip", packedGzip},
	{4, "1AY&SY", "bz2", "application/x-bzip2", packedBzip2},
	{257, "ustar\x00", "tar", "application/x-tar", packedTar},
	{257, "ustar  \x00", "tar", "application/x-tar", packedTar},
	{0, "Rar!\x1a\x07", "rar", "application/vnd.rar application/x-rar-compressed", packedOpaque},
	{0, "7z\xbc\xaf\x27\x1c", "7z", "application/x-7z-compressed", packedOpaque},
	{0, "\xfd7zXZ\x00", "xz", "application/x-xz", packedOpaque},
	{0, "\x28\xb5\x2f\xfd", "zst", "application/zstd", packedOpaque},
	{0, "MSCF\x00\x00\x00\x00", "cab", "application/vnd.ms-cab-compressed", packedOpaque},
	{2, "-lh0-", "lzh", "application/x-lzh-compressed", packedOpaque},
	{2, "-lh5-", "lzh", "application/x-lzh-compressed", packedOpaque},
	{2, "-lh6-", "lzh", "application/x-lzh-compressed", packedOpaque},
	{2, "-lh7-", "lzh", "application/x-lzh-compressed", packedOpaque},
	{7, "**ACE**", "ace", "application/x-ace-compressed", packedOpaque},
	{0, "\x78\x9f\x3e\x22", "tnef", "application/ms-tnef application/vnd.ms-tnef", packedOpaque},
	{0, "conectix\x00", "vhd", "application/x-vhd", packedOpaque},
	{0, "vhdxfile", "vhdx", "application/x-vhdx", packedOpaque},
	{0x8001, "CD001", "iso", "application/x-iso9660-image", packedOpaque},
	{0x8001, "BEA01", "iso", "application/x-iso9660-image", packedOpaque},
}

func (f format) hasType(mediaType string) bool {
	for known := range strings.FieldsSeq(f.types) {
		if known == mediaType {
			return true
		}
	}
	return false
}

// sniff returns every format that the first bytes fit. One file can be several.
func sniff(head []byte) (found []format) {
	for _, f := range formats {
		if len(head) > f.offset && bytes.HasPrefix(head[f.offset:], []byte(f.magic)) && (f.magic != "MZ" || isExecutable(head)) {
			found = append(found, f)
		}
	}
	return found
}

// isExecutable tells a program from a text that starts with MZ. The header of one that
// runs has a byte that text lacks, if only at the top of the offset of its PE header.
func isExecutable(head []byte) bool {
	return slices.Min(head[:min(len(head), 64)]) < '\t'
}

// claimedPacking returns how a reader would try to open a file, by its names and type.
func claimedPacking(names readings, mediaType string, head []byte) (p packing, extension string) {
	const compoundFile = 0xd0cf11e0 // Office's old container, in which Outlook saves messages
	switch {
	case names.haveExtension(".eml", ".mht", ".mhtml", ".nws"):
		return packedMessage, "eml"
	case names.haveExtension(".msg") && len(head) > 4 && binary.BigEndian.Uint32(head) == compoundFile:
		return packedOpaque, "msg"
	case mediaType == "application/mac-binhex40" || names.haveExtension(".hqx", ".arj", ".dmg", ".wim", ".z", ".lz", ".lzma"):
		return packedOpaque, "archive"
	}
	for _, f := range formats {
		if f.packing != notPacked && (names.haveExtension("."+f.extension) || f.hasType(mediaType)) {
			return f.packing, f.extension
		}
	}
	return notPacked, ""
}
