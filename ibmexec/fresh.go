package ibmexec

import (
	"time"

	"github.com/sluice-actors/sluice/ibmexec/internal/instances"
	"github.com/sluice-actors/sluice/ibmexec/internal/route"
	"github.com/sluice-actors/sluice/internal/fresh"
	"github.com/sluice-actors/sluice/internal/wire"
)

// doubtLasts is how long a write whose answer was lost may still land. Nothing
// that it could change is remembered meanwhile.
const doubtLasts = 30 * time.Second

// freshReads says which reads may be answered from memory, and which writes end
// that. A write counts whatever its host and identity, as one resource can be
// reached through several.
type freshReads struct {
	slowFor    time.Duration
	slowWrites fresh.Writes
	instances  *instances.Memory // nil without InstancesFreshFor
}

// allowSlow lets req, a read of something that changes slowly, be answered from memory.
func (f *freshReads) allowSlow(req *wire.Request, kind string) {
	if f.slowFor > 0 {
		req.Fresh = wire.Freshness{Kind: kind, For: f.slowFor, Steady: true, Version: func() uint64 { return f.slowWrites.Version(time.Now()) }}
	}
}

// beginWrite is wire.Rules.OnWrite. Writes to instances and load balancers, which
// are all that a scale-up makes, leave what changes slowly in memory.
func (f *freshReads) beginWrite(r route.Route) (end func(inDoubt bool)) {
	slow := r.Kind != route.CreateInstance && r.Kind != route.ChangeInstance && r.Kind != route.ChangeBalancer
	if slow {
		f.slowWrites.Begin()
	}
	endForInstances := func(time.Time) {}
	if f.instances != nil {
		endForInstances = f.instances.BeginWrite(r)
	}
	return func(inDoubt bool) {
		settled := time.Now()
		if inDoubt {
			settled = settled.Add(doubtLasts)
		}
		if endForInstances(settled); slow {
			f.slowWrites.End(settled)
		}
	}
}
