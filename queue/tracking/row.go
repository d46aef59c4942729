package tracking

import (
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/csvlog"
)

const fieldNames = "date-time,client-ip,client-hostname,server-ip,server-hostname,source-context,connector-id," +
	"source,event-id,internal-message-id,message-id,network-message-id,recipient-address,recipient-status," +
	"total-bytes,recipient-count,related-recipient-address,reference,message-subject,sender-address,return-path," +
	"message-info,directionality,tenant-id,original-client-ip,original-server-ip,custom-data"

// The columns, in the order of fieldNames.
const (
	colTime = iota
	colClientIP
	colClientHostname
	_
	colServerHostname
	colFile
	colConnector
	colSource
	colKind
	colQueueID
	colMessageID
	colID
	colRecipients
	colReply
	colSize
	colRecipientCount
	colRelated
	colReference
	colSubject
	colSender
	colReturnPath
	colReason
	colDirection
	_
	colOriginalIP
	_
	colCustom
	columns
)

// These keep a line below maxLine, however much of it has to be escaped.
const (
	maxCell          = 4096
	maxItem          = 512
	maxRowRecipients = 200
)

func appendRow(out []byte, e *envelope.Event, hostname string) []byte {
	// extra has what no column holds. Whatever finds a column is struck from it.
	extra := *e
	var cells [columns]string
	if e.Origin.IP.IsValid() {
		cells[colOriginalIP] = e.Origin.IP.String()
	}
	if e.Remote == "" {
		cells[colClientIP], cells[colClientHostname], extra.Origin.Helo = cells[colOriginalIP], e.Origin.Helo, ""
	}
	if e.Kind == envelope.EventReceive {
		cells[colServerHostname], cells[colConnector], extra.Origin.Source = hostname, e.Origin.Source, ""
	} else {
		cells[colServerHostname], cells[colConnector], extra.Remote, extra.Hop = e.Remote, e.Hop, "", ""
	}
	if cells[colSource] = source(e); cells[colSource] == string(e.Stage) {
		extra.Stage = ""
	}
	cells[colKind], cells[colFile], cells[colSubject] = string(e.Kind), e.File, e.Subject
	cells[colID], cells[colQueueID], cells[colMessageID], cells[colReference] = e.ID, e.QueueID, e.MessageID, e.Reference
	cells[colReply], cells[colReason], cells[colRelated] = e.Reply, e.Reason, string(e.Related)
	cells[colSize], cells[colRecipientCount] = strconv.FormatInt(e.Size, 10), strconv.Itoa(len(e.Recipients))
	if cells[colSender], cells[colReturnPath] = string(e.Sender), string(e.Sender); e.Sender == "" {
		cells[colReturnPath] = "<>"
	}
	if cells[colDirection] = "Originating"; e.Origin.Anonymous() {
		cells[colDirection] = "Incoming"
	}
	for i, text := range &cells {
		if len(text) > maxCell {
			cells[i] = charset.Truncate(text, maxCell)
		}
	}
	cells[colRecipients], cells[colCustom] = joinAddresses(e.Recipients), customData(&extra)

	// RFC3339 has a fast path in package time, which timeLayout lacks.
	out = e.Time.UTC().AppendFormat(out, time.RFC3339)
	ms := e.Time.Nanosecond() / 1e6
	out = append(out[:len(out)-1], '.', byte('0'+ms/100), byte('0'+ms/10%10), byte('0'+ms%10), 'Z')
	for _, text := range cells[1:] {
		out = csvlog.AppendCell(out, text)
	}
	return append(out, "\r\n"...)
}

// source names the component that would have logged the event in Exchange.
func source(e *envelope.Event) string {
	switch {
	case e.Kind == envelope.EventReport:
		return "DSN"
	case e.Kind == envelope.EventPoison:
		return "POISONMESSAGE"
	case e.Kind == envelope.EventDeliver:
		return "STOREDRIVER"
	case e.Remote != "" && e.Reply != "":
		return "SMTP"
	case e.Kind == envelope.EventSend:
		return "GATEWAY"
	case e.Stage == envelope.StageDirectory && e.Origin.Channel == envelope.ChannelReplay:
		return "ADMIN"
	}
	return string(e.Stage)
}

type customField struct {
	key   string
	value *string
}

const durationKey = "S:Duration"

func customFields(e *envelope.Event) [12]customField {
	o := &e.Origin
	return [...]customField{
		{"S:Stage", (*string)(&e.Stage)}, {"S:Channel", (*string)(&o.Channel)}, {"S:Source", &o.Source},
		{"S:CreatedBy", &o.CreatedBy}, {"S:Helo", &o.Helo}, {"S:Account", &o.Account}, {"S:RelayRule", &o.RelayRule},
		{"S:Hop", &e.Hop}, {"S:Remote", &e.Remote}, {"S:Agent", &e.Agent}, {"S:Hook", &e.Hook}, {"S:Action", &e.Action},
	}
}

func customData(e *envelope.Event) string {
	out := make([]byte, 0, 256)
	for _, field := range customFields(e) {
		if *field.value != "" {
			out = append(append(out, field.key...), '=')
			out = append(append(out, escapeItem(*field.value)...), ';')
		}
	}
	if e.Duration != 0 {
		out = append(strconv.AppendInt(append(out, durationKey+"="...), e.Duration.Microseconds(), 10), "us;"...)
	}
	return string(out[:max(len(out)-1, 0)])
}

func joinAddresses(addresses []envelope.Address) string {
	if len(addresses) == 1 {
		return escapeItem(string(addresses[0]))
	}
	out := make([]byte, 0, 256)
	for _, address := range addresses {
		out = append(append(out, escapeItem(string(address))...), ';')
	}
	return string(out[:max(len(out)-1, 0)])
}

// escapeItem keeps one item of a list from passing for two.
func escapeItem(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(charset.Truncate(text, maxItem), "%", "%25"), ";", "%3B")
}

func unescapeItem(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(text, "%3B", ";"), "%25", "%")
}

// A row is the cells of one line, still escaped.
type row [][]byte

func (r row) text(column int) string { return csvlog.Text(r[column]) }

func (r row) time() (time.Time, error) { return time.Parse(time.RFC3339, string(r[colTime])) }

func (r row) recipients() (addresses []envelope.Address) {
	if len(r[colRecipients]) == 0 {
		return nil
	}
	for item := range strings.SplitSeq(r.text(colRecipients), ";") {
		addresses = append(addresses, envelope.Address(unescapeItem(item)))
	}
	return addresses
}

// event undoes appendRow. It fails for a line that is no row.
func (r row) event() (e envelope.Event, ok bool) {
	var err error
	if e.Time, err = r.time(); err != nil {
		return e, false
	}
	e.Kind, e.Stage = envelope.EventKind(r.text(colKind)), envelope.Stage(r.text(colSource))
	e.ID, e.QueueID, e.MessageID, e.Reference = r.text(colID), r.text(colQueueID), r.text(colMessageID), r.text(colReference)
	e.File, e.Subject, e.Reply, e.Reason = r.text(colFile), r.text(colSubject), r.text(colReply), r.text(colReason)
	e.Sender, e.Related, e.Recipients = envelope.Address(r.text(colSender)), envelope.Address(r.text(colRelated)), r.recipients()
	e.Size, _ = strconv.ParseInt(r.text(colSize), 10, 64)
	e.Origin.IP, _ = netip.ParseAddr(r.text(colOriginalIP))
	if e.Origin.Helo = r.text(colClientHostname); e.Kind == envelope.EventReceive {
		e.Origin.Source = r.text(colConnector)
	} else {
		e.Remote, e.Hop = r.text(colServerHostname), r.text(colConnector)
	}
	for item := range strings.SplitSeq(r.text(colCustom), ";") {
		key, value, _ := strings.Cut(item, "=")
		if key == durationKey {
			e.Duration, _ = time.ParseDuration(value)
		}
		for _, field := range customFields(&e) {
			if field.key == key {
				*field.value = unescapeItem(value)
			}
		}
	}
	return e, true
}
