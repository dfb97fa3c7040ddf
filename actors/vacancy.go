package actors

import (
	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/supervisor"
)

// Reads of ever new URLs would spawn and stop two actors for each call. But an
// eager Share bucket with no request knows nothing about its key, so it can go
// on with another. Batcher.mu guards all of this.

// vacancy is a bucket's place among those that may take a new key.
type vacancy[In, Out any] struct {
	node   list.Node[*bucket[In, Out]] // its Value is set while it is listed
	barred bool                        // its key may yet be blamed for a crash
}

// vacate lists k, whose ledger has become empty.
func (k *bucket[In, Out]) vacate() {
	if b := k.batcher; b.mode == modeShare && b.eager && k.resource == nil && !k.vacancy.barred && !k.retired {
		k.vacancy.node.Value = k
		b.vacant.PushBack(&k.vacancy.node)
	}
}

func (k *bucket[In, Out]) occupy() {
	if k.vacancy.node.Value != nil {
		k.vacancy.node.Value = nil
		k.batcher.vacant.Remove(&k.vacancy.node)
	}
}

// keepKey binds k to its key for good.
func (k *bucket[In, Out]) keepKey() {
	k.occupy()
	k.vacancy.barred = true
}

// vacantFor takes a bucket away from its key, or returns nil. It picks the one
// that was used last, so that any surplus stays idle and stops.
func (b *Batcher[In, Out]) vacantFor(quota *supervisor.Quota, resource string) *bucket[In, Out] {
	k := b.vacant.Back()
	if k == nil || k.quota != quota || resource != "" {
		return nil
	}
	k.unroute()
	return k
}
