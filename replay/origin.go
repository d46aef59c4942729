package replay

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/msgfile"
)

// readOrigin reads Exchange's optional envelope lines. The first of each counts.
func readOrigin(f *msgfile.File) error {
	origin := envelope.Origin{Channel: envelope.ChannelReplay, CreatedBy: "Unspecified", IP: netip.IPv4Unspecified()}
	for _, line := range slices.Backward(f.Lines) {
		switch {
		case line.Is(msgfile.XCreatedBy):
			if origin.CreatedBy = line.Value(); origin.CreatedBy == "" {
				return f.Refuse(line.Number, msgfile.XCreatedBy, msgfile.Malformed("The creator is blank: name one or remove the line"))
			}
		case line.Is(msgfile.XHeloDomain):
			origin.Helo = line.Value()
		case line.Is(msgfile.XSource):
			origin.Source = line.Value()
		case line.Is(msgfile.XSourceIP):
			origin.IP = readIP(f, line)
		case line.Is(msgfile.XMessageProps), line.Is(msgfile.XExtendedProps):
			origin.ExtendedProps = withoutSpace(line.Value())
		case line.Is(msgfile.XLegacyExch50):
			origin.LegacyExch50 = withoutSpace(line.Value())
		}
	}
	origin.Source = cmp.Or(origin.Source, "Replay")
	f.Envelope.Origin = origin
	return nil
}

func readIP(f *msgfile.File, line msgfile.Line) netip.Addr {
	ip, err := netip.ParseAddr(strings.Trim(line.Value(), "[]"))
	if err == nil {
		return ip
	}
	if line.Value() != "" {
		f.Warn(line.Number, fmt.Sprintf("%s is ignored, as %.60q is not an IP address", msgfile.XSourceIP, line.Value()))
	}
	return netip.IPv4Unspecified()
}

// withoutSpace joins a value that was folded at arbitrary places.
func withoutSpace(s string) string {
	return strings.ReplaceAll(strings.ReplaceAll(s, " ", ""), "\t", "")
}
