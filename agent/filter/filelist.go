package filter

import (
	"fmt"
	"mime"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/mailroot/mailroot/agent/internal/search"
)

const (
	defaultExtensions = "ade adp app appx asx bas bat chm cmd com cpl crt csh exe fxp hlp hta inf ins isp jar js jse " +
		"ksh lnk mda mdb mde mdt mdw mdz msc msi msix msp mst ops pcd pif prf prg ps1 ps1xml ps2 ps2xml psc1 psc2 " +
		"reg scf scr sct shb shs url vb vbe vbs wsc wsf wsh xll xnk"
	defaultTypes = "application/hta application/javascript application/msaccess application/prg " +
		"application/x-javascript application/x-internet-signup application/x-msdownload text/javascript text/scriptlet"
)

// A fileList maps the folded form of each blocked name and type to the entry as it was
// written. A name pattern keeps its "*".
type fileList struct{ names, types map[string]string }

func newFileList(names, types []string, defaults bool) (*fileList, error) {
	if defaults {
		names = slices.Clip(names)
		for extension := range strings.FieldsSeq(defaultExtensions) {
			names = append(names, "*."+extension)
		}
		types = slices.Concat(types, strings.Fields(defaultTypes))
	}
	l := &fileList{names: map[string]string{}, types: map[string]string{}}
	for i, entry := range names {
		key := trimName(foldName(entry))
		// ".exe" is surely meant for an extension, and as a name would block nothing.
		if rest := strings.TrimPrefix(key, "*."); rest == "" || rest[0] == '.' || strings.ContainsAny(rest, `*?/\`) || len(key) > maxNameLength {
			return nil, fmt.Errorf(`%s[%d]: %q is not like "setup.exe" or "*.exe"`, "Names", i, entry)
		}
		l.names[key] = entry
	}
	for i, entry := range types {
		key, params, err := mime.ParseMediaType(entry)
		if err != nil || len(params) > 0 || !strings.Contains(key, "/") || strings.Contains(strings.TrimSuffix(key, "/*"), "*") {
			return nil, fmt.Errorf(`%s[%d]: %q is not like "application/pdf" or "video/*"`, "Types", i, entry)
		}
		l.types[key] = entry
	}
	return l, nil
}

const maxNameLength = 255 // of an entry, so no longer ending of a name can match

// matchName returns the entry that blocks one of the readings.
func (l *fileList) matchName(all readings) (entry string, ok bool) {
	for _, reading := range all {
		if entry, ok = l.names[reading]; ok {
			return entry, true
		}
		for i := max(len(reading)-maxNameLength, 0); i < len(reading); i++ {
			if reading[i] != '.' {
				continue
			}
			if entry, ok = l.names["*"+reading[i:]]; ok {
				return entry, true
			}
		}
	}
	return "", false
}

func (l *fileList) matchType(mediaType string) (entry string, ok bool) {
	if entry, ok = l.types[mediaType]; !ok {
		major, _, _ := strings.Cut(mediaType, "/")
		entry, ok = l.types[major+"/*"]
	}
	return entry, ok
}

// readings are, folded, the names under which a reader may show or save a file.
type readings []string

func readNames(names []string) (all readings) {
	for _, name := range names {
		all = append(all, readName(name)...)
	}
	return all
}

func readName(name string) readings {
	spellings := []string{name}
	if unescaped, err := url.PathUnescape(name); err == nil && unescaped != name {
		spellings = append(spellings, unescaped)
	}
	if before, after, ok := strings.Cut(name, "\u202E"); ok { // what follows shows right to left
		turned, rest, _ := strings.Cut(after, "\u202C")
		letters := []rune(turned)
		slices.Reverse(letters)
		spellings = append(spellings, before+string(letters)+rest)
	}
	for _, spelling := range spellings {
		if end := strings.IndexFunc(spelling, unicode.IsControl); end > 0 { // a C string, or a line
			spellings = append(spellings, spelling[:end])
		}
	}
	var names readings
	for _, spelling := range spellings {
		base := trimName(foldName(spelling))
		base = base[strings.LastIndexAny(base, `/\`)+1:]
		if len(base) > 2 && base[1] == ':' && !strings.Contains(base[2:], ":") { // a drive
			names = append(names, base[2:])
		}
		if file, stream, ok := strings.Cut(base, ":"); ok && !strings.HasPrefix(stream, " ") { // an NTFS stream
			names = append(names, trimName(file))
		}
		names = append(names, strings.TrimSpace(base))
	}
	return names
}

// foldName returns a name in lower case, with the usual forms of wide and styled letters,
// and without the characters that do not show.
func foldName(name string) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || search.Invisible(r) {
			return -1
		}
		return unicode.ToLower(unicode.ToUpper(r))
	}, norm.NFKC.String(name)))
}

// trimName drops what Windows or a mail reader drops from the end of a name.
func trimName(name string) string { return strings.TrimRight(name, `. /\"`) }

func (r readings) haveExtension(extensions ...string) bool {
	for _, name := range r {
		for _, extension := range extensions {
			if strings.HasSuffix(name, extension) {
				return true
			}
		}
	}
	return false
}
