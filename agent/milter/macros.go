package milter

import (
	"cmp"
	"crypto/tls"
	"encoding/binary"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// clientName is the client's address in brackets, as Sendmail gives it for a client
// without a name. No name is looked up.
func clientName(client agent.Client) string {
	if !client.Remote.IsValid() {
		return "unknown"
	}
	return "[" + client.Remote.Addr().Unmap().WithZone("").String() + "]"
}

func connectCommand(client agent.Client) packet {
	data, ip := texts(clientName(client)), client.Remote.Addr().Unmap().WithZone("")
	family := byte('6')
	if !ip.IsValid() {
		return packet{commandConnect, append(data, 'U')}
	} else if ip.Is4() {
		family = '4'
	}
	data = binary.BigEndian.AppendUint16(append(data, family), client.Remote.Port())
	return packet{commandConnect, append(data, texts(ip.String())...)}
}

func connectMacros(config *Config, client agent.Client) []string {
	macros := map[string]string{
		"j": config.Hostname, "v": "mailroot", "{daemon_name}": cmp.Or(client.Source, "mailroot"),
		"_": clientName(client), "{client_name}": "unknown",
	}
	if remote := client.Remote; remote.IsValid() {
		macros["{client_addr}"], macros["{client_port}"] = remote.Addr().Unmap().String(), strconv.Itoa(int(remote.Port()))
	}
	if local := client.Local; local.IsValid() {
		macros["{daemon_addr}"], macros["{daemon_port}"] = local.Addr().Unmap().String(), strconv.Itoa(int(local.Port()))
		macros["{if_addr}"], macros["{if_name}"] = macros["{daemon_addr}"], config.Hostname
	}
	maps.Copy(macros, config.Macros)
	var list []string
	for _, name := range slices.Sorted(maps.Keys(macros)) {
		list = append(list, name, cut(macros[name]))
	}
	return list
}

func heloMacros(client agent.Client) []string {
	state := client.TLS
	if state == nil {
		return nil
	}
	macros := []string{
		"{tls_version}", strings.Replace(tls.VersionName(state.Version), " ", "v", 1),
		"{cipher}", tls.CipherSuiteName(state.CipherSuite),
	}
	if len(state.VerifiedChains) > 0 {
		leaf := state.VerifiedChains[0][0]
		macros = append(macros, "{cert_subject}", cut(leaf.Subject.String()), "{cert_issuer}", cut(leaf.Issuer.String()))
	}
	return macros
}

func mailCommand(env *envelope.Envelope) packet {
	arguments := []string{"<" + string(env.Sender) + ">"}
	if env.Body != "" {
		arguments = append(arguments, "BODY="+string(env.Body))
	}
	if env.SMTPUTF8 {
		arguments = append(arguments, "SMTPUTF8")
	}
	return packet{commandMail, texts(arguments...)}
}

func mailMacros(env *envelope.Envelope, account, mechanism string) []string {
	macros := append(queueID(env), "{mail_addr}", string(env.Sender), "{mail_host}", env.Sender.Domain(), "{mail_mailer}", "smtp")
	if account != "" { // OpenDKIM goes by the type, and Rspamd by the name
		macros = append(macros, "{auth_authen}", cut(account), "{auth_type}", cut(cmp.Or(mechanism, "EXTERNAL")))
	}
	return macros
}

func recipientMacros(address envelope.Address) []string {
	return []string{"{rcpt_addr}", string(address), "{rcpt_host}", address.Domain(), "{rcpt_mailer}", "smtp"}
}

func queueID(env *envelope.Envelope) []string { return []string{"i", cut(env.ID)} }

// cut keeps a client's text from making a packet that the milter would hang up on.
func cut(value string) string { return value[:min(len(value), maxMacro)] }
