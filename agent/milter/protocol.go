package milter

// The commands that a mail server sends. Sendmail's mfdef.h defines the protocol.
const (
	commandAbort     = 'A'
	commandBody      = 'B'
	commandConnect   = 'C'
	commandMacros    = 'D'
	commandEnd       = 'E'
	commandHelo      = 'H'
	commandHeader    = 'L'
	commandMail      = 'M'
	commandEndHeader = 'N'
	commandNegotiate = 'O'
	commandQuit      = 'Q'
	commandRecipient = 'R'
	commandData      = 'T'
)

// The replies of a milter.
const (
	replyAccept   = 'a'
	replyContinue = 'c'
	replyDiscard  = 'd'
	replyProgress = 'p'
	replyReject   = 'r'
	replySkip     = 's'
	replyTempFail = 't'
	replyCode     = 'y'
)

// The changes that may come before its last reply.
const (
	changeAddRecipient     = '+'
	changeDeleteRecipient  = '-'
	changeAddRecipientArgs = '2'
	changeBody             = 'b'
	changeSender           = 'e'
	changeAddField         = 'h'
	changeInsertField      = 'i'
	changeField            = 'm'
	changeQuarantine       = 'q'
)

// The changes that a milter says it may make.
const (
	mayAddField = 1 << iota
	mayChangeBody
	mayAddRecipient
	mayDeleteRecipient
	mayChangeField
	mayQuarantine
	mayChangeSender
	mayAddRecipientArgs
	mayListMacros // the list is ignored, as it gets every macro that there is

	offeredChanges = 1<<iota - 1
)

// The options that a milter may choose: steps to leave out, and steps that it does not answer.
const (
	omitConnect = 1 << iota
	omitHelo
	omitMail
	omitRecipient
	omitBody
	omitHeader
	omitEndHeader
	silentHeader
	_ // unknown commands, which are never sent
	omitData
	_ // it may skip the rest of a body
	wantsRefusedRecipients
	silentConnect
	silentHelo
	silentMail
	silentRecipient
	silentData
	_ // unknown commands again
	silentEndHeader
	silentBody
	keepsLeadingSpace

	offeredOptions = (1<<iota - 1) &^ wantsRefusedRecipients
)

const (
	oldestVersion, newestVersion = 2, 6
	firstVersionWithData         = 4

	maxData     = 65535 // of a packet; libmilter hangs up on more
	maxMacro    = 1000
	maxChanges  = 10_000  // other than to the body
	maxChanged  = 1 << 20 // bytes in those
	maxProgress = 10      // times the deadline of a step
)

// optionsOf returns the options by which a milter leaves out a step, or its answer to it.
func optionsOf(command byte) (omit, silent uint32) {
	switch command {
	case commandConnect:
		return omitConnect, silentConnect
	case commandHelo:
		return omitHelo, silentHelo
	case commandMail:
		return omitMail, silentMail
	case commandRecipient:
		return omitRecipient, silentRecipient
	case commandData:
		return omitData, silentData
	case commandHeader:
		return omitHeader, silentHeader
	case commandEndHeader:
		return omitEndHeader, silentEndHeader
	case commandBody:
		return omitBody, silentBody
	}
	return 0, 0
}

// permissionFor returns what a milter must have declared to make a change, or 0 if the
// code is no change.
func permissionFor(code byte) uint32 {
	switch code {
	case changeAddRecipient:
		return mayAddRecipient
	case changeAddRecipientArgs:
		return mayAddRecipientArgs
	case changeDeleteRecipient:
		return mayDeleteRecipient
	case changeBody:
		return mayChangeBody
	case changeSender:
		return mayChangeSender
	case changeAddField:
		return mayAddField
	case changeInsertField:
		return mayAddField | mayChangeField
	case changeField:
		return mayChangeField
	case changeQuarantine:
		return mayQuarantine
	}
	return 0
}
