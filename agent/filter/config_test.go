package filter_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent/filter"
)

func TestBadSettingIsNamed(t *testing.T) {
	connection := func(c filter.ConnectionConfig) error { return second(filter.NewConnection(c)) }
	list := func(l filter.DNSList) error {
		return connection(filter.ConnectionConfig{BlockProviders: []filter.DNSList{l}})
	}
	sender := func(c filter.SenderConfig) error { return second(filter.NewSender(c)) }
	content := func(c filter.ContentConfig) error { return second(filter.NewContent(c)) }
	attachment := func(c filter.AttachmentConfig) error { return second(filter.NewAttachment(c)) }
	analysis := func(c filter.ProtocolAnalysisConfig) error { return second(filter.NewProtocolAnalysis(c)) }
	for want, err := range map[string]error{
		`connection-filter: Block[1]: "192.0.2"`:    connection(filter.ConnectionConfig{Block: entries("::1", "192.0.2")}),
		`Allow[1]: add ::2/128: the list is full`:   connection(filter.ConnectionConfig{Allow: entries("::1", "::2"), MaxEntries: 1}),
		`InternalServers[0]: "mx"`:                  connection(filter.ConnectionConfig{InternalServers: []string{"mx"}}),
		`ExemptRecipients[0]: ""`:                   connection(filter.ConnectionConfig{ExemptRecipients: []string{""}}),
		`Timeout: -1s`:                              connection(filter.ConnectionConfig{Timeout: -time.Second}),
		`BlockProviders[0]: the Zone of "a b"`:      list(filter.DNSList{Zone: "a b"}),
		`Answers or Mask`:                           list(filter.DNSList{Zone: "a.example", Mask: 1, Answers: []string{"127.0.0.2"}}),
		`Answers[0]: "127.255.255.254"`:             list(filter.DNSList{Zone: "a.example", Answers: []string{"127.255.255.254"}}),
		`sender-filter: Blocked[0]: "b*@a.example"`: sender(filter.SenderConfig{Blocked: []string{"b*@a.example"}}),
		`Blocked[0]: "*example.org"`:                sender(filter.SenderConfig{Blocked: []string{"*example.org"}}),
		`Action: "strip" is not one of`:             sender(filter.SenderConfig{Action: filter.ActionStrip}),
		`needs Dir`:                                 sender(filter.SenderConfig{Action: filter.ActionKeep}),
		`recipient-filter: Blocked[0]: "a@"`:        second(filter.NewRecipient(filter.RecipientConfig{Blocked: []string{"a@"}})),
		`sender-id: OnTempError: "delete"`:          second(filter.NewSenderID(filter.SenderIDConfig{OnTempError: filter.ActionDelete})),
		`content-filter: RejectAt: 10`:              content(filter.ContentConfig{RejectAt: 10}),
		`nothing would reach QuarantineAt 9`:        content(filter.ContentConfig{QuarantineAt: 9}),
		`nothing would reach RejectAt 8`:            content(filter.ContentConfig{RejectAt: 8, DeleteAt: 8}),
		`BlockPhrases[0]: a word is empty`:          content(filter.ContentConfig{BlockPhrases: []string{" "}}),
		`longer than 256`:                           content(filter.ContentConfig{AllowPhrases: []string{strings.Repeat("a", 257)}}),
		`the limit is 800`:                          content(filter.ContentConfig{BlockPhrases: make([]string, 801)}),
		`attachment-filter: Names[0]: "a*.exe"`:     attachment(filter.AttachmentConfig{Names: []string{"a*.exe"}}),
		`Names[0]: "*."`:                            attachment(filter.AttachmentConfig{Names: []string{"*."}}),
		`Names[0]: ".exe"`:                          attachment(filter.AttachmentConfig{Names: []string{".exe"}}),
		`Types[0]: "exe"`:                           attachment(filter.AttachmentConfig{Types: []string{"exe"}}),
		`Action: "stamp"`:                           attachment(filter.AttachmentConfig{Action: filter.ActionStamp}),
		`MaxDepth: -1`:                              attachment(filter.AttachmentConfig{MaxDepth: -1}),
		`protocol-analysis: BlockAt: 10`:            analysis(filter.ProtocolAnalysisConfig{BlockAt: 10}),
		`BlockDuration: 49h`:                        analysis(filter.ProtocolAnalysisConfig{BlockDuration: 49 * time.Hour}),
		`MinMessages: -1`:                           analysis(filter.ProtocolAnalysisConfig{MinMessages: -1}),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %s", err, want)
		}
	}
}

func second[T any](_ T, err error) error { return err }

func TestAgentsStandOnTheirEvents(t *testing.T) {
	r := newRig(t,
		must(filter.NewConnection(filter.ConnectionConfig{})), must(filter.NewContent(filter.ContentConfig{})),
		must(filter.NewSenderID(filter.SenderIDConfig{})), must(filter.NewSender(filter.SenderConfig{})),
		must(filter.NewRecipient(filter.RecipientConfig{})), must(filter.NewProtocolAnalysis(filter.ProtocolAnalysisConfig{})),
		must(filter.NewAttachment(filter.AttachmentConfig{})))
	var got strings.Builder
	for _, info := range r.pipeline.Agents() {
		fmt.Fprint(&got, "\n", info.Name)
		for _, hook := range info.Hooks {
			fmt.Fprint(&got, " ", hook.Hook)
		}
	}
	wantEqual(t, "events", got.String(), `
connection-filter OnConnect OnMailCommand OnRcptToCommand OnEndOfHeaders
content-filter OnEndOfData
sender-id OnEndOfHeaders
sender-filter OnMailCommand OnEndOfHeaders
recipient-filter OnRcptToCommand
protocol-analysis OnEndOfHeaders OnEndOfData OnReject OnRsetCommand OnDisconnect
attachment-filter OnEndOfData`)
}
