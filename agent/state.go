package agent

// State returns the calling agent's own value of type T, which starts as zero. For
// a [Session] it lasts as long as the connection. For a [Mail] it is shared by all
// the forks, and lasts for one pass through the categorizer, or from OnEndOfHeaders
// to OnEndOfData. It needs no lock.
//
//	agent.State[counters](s).refused++
//
// What must outlast that belongs in Envelope.Properties.
func State[T any, Scope *Mail | *Session](scope Scope) *T {
	var values *[]any
	switch scope := any(scope).(type) {
	case *Mail:
		values = scope.family.states.of(scope.family.job)
	case *Session:
		values = scope.states.of(scope.job)
	}
	for _, value := range *values {
		if value, ok := value.(*T); ok {
			return value
		}
	}
	value := new(T)
	*values = append(*values, value)
	return value
}

// states has a slot for each agent, so that an abandoned hook shares none of it
// with another agent's.
type states [][]any

func (s *states) of(j *job) *[]any {
	if *s == nil {
		*s = make(states, j.lineup.agents)
	}
	return &(*s)[j.stand.agent.index]
}
