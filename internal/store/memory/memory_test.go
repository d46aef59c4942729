package memory_test

import (
	"testing"

	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/store/memory"
	"github.com/mailroot/mailroot/internal/store/storetest"
)

func TestSuite(t *testing.T) {
	storetest.Run(t, func(*testing.T) store.Handle { return store.NewHandle(new(memory.Store).Open) })
}
