package admin

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

var screenshots = flag.String("screenshots", "", "write pictures of the viewer to this `directory`")

// TestScreenshots makes the pictures in docs/images, and others to look over.
func TestScreenshots(t *testing.T) {
	if *screenshots == "" {
		t.Skip("-screenshots is not set")
	}
	r := newRig(t)
	invoice := r.send("Invoice 2041 for March", "billing@example.com", "busy@example.net", "ana@example.net", "gone@example.net")
	r.send("Your parcel could not be delivered", "suspect@example.net", "ben@example.com")
	r.send("Undeliverable: Newsletter", "", "gone@example.net")
	for n := range 1240 {
		if n%2 == 0 && n < 28 {
			r.send(fmt.Sprint("Purchase order ", 7300+n), "shop@example.com", "orders@example.org")
		}
		r.send("You have won a prize", envelope.Address(fmt.Sprintf("promo%d@junk.example", n%3)), envelope.Address(fmt.Sprintf("user%d@example.org", n)))
	}
	r.drain()
	r.Record(envelope.Event{Time: time.Now(), Kind: envelope.EventBadmail, Stage: envelope.StageDirectory, File: "mail/pickup/scan.bad", Reason: "it has no From field"})
	inventAnHour(&r.recent)

	b := openTab(r)
	for name, look := range map[string]struct {
		width  int
		scheme string
	}{"light": {1200, "light"}, "dark": {1200, "dark"}, "narrow": {390, "light"}} {
		b.resize(look.width, 860)
		b.setScheme(look.scheme)
		shoot := func(page string) { b.MustScreenshot(filepath.Join(*screenshots, page+"-"+name+".png")) }
		for page, target := range map[string]string{
			"overview": "", "messages": "messages", "search": "messages?text=billing@example.com",
			"message": "message?id=" + invoice, "badmail": "bad-mail", "pipeline": "pipeline",
		} {
			b.visit(target)
			shoot(page)
		}
		b.visit("messages?sender_domain=junk.example")
		b.click("button[value=remove]")
		shoot("confirm")
	}
}

// inventAnHour fills the chart with steady mail, and then a flood.
func inventAnHour(r *recent) {
	random, now := rand.New(rand.NewPCG(1, 2)), time.Now().Unix()/60
	for ago := range int64(flowMinutes) {
		f := flow{minute: now - ago, Delivered: 90 + random.IntN(70), Deferred: random.IntN(6), Failed: random.IntN(5)}
		if f.Accepted = f.Delivered + f.Failed; ago < 8 {
			f.Accepted, f.Deferred = f.Accepted+155, 20+random.IntN(20)
		}
		r.flows[f.minute%flowMinutes] = f
	}
}
