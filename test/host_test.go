package test

import (
	"log/slog"
	"strings"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"
)

// host is a program's own ActorSystem. Through Proto.Actor's middleware it
// counts the actors that Sluice spawns in it, and can make them panic.
type host struct {
	system         *actor.ActorSystem
	live, restarts atomic.Int64
	// onMessage, if set before any actor is spawned, sees each ordinary message.
	onMessage func(toExecutor bool)
}

// newHost returns a host whose actors panic on a message when crash, which may
// be nil, says so.
func newHost(crash func() bool) *host {
	h := &host{system: actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger {
		return slog.New(slog.DiscardHandler)
	}))}
	receive := func(next actor.ReceiverFunc) actor.ReceiverFunc {
		return func(ctx actor.ReceiverContext, envelope *actor.MessageEnvelope) {
			switch envelope.Message.(type) {
			case *actor.Stopped:
				h.live.Add(-1)
			case *actor.Restarting:
				h.restarts.Add(1)
			case actor.SystemMessage, actor.AutoReceiveMessage:
			default:
				if h.onMessage != nil {
					h.onMessage(strings.Contains(ctx.Self().Id, "/")) // the id of a bucket's child
				}
				if crash != nil && crash() {
					panic("injected")
				}
			}
			next(ctx, envelope)
		}
	}
	var spawn actor.SpawnMiddleware
	spawn = func(next actor.SpawnFunc) actor.SpawnFunc {
		return func(system *actor.ActorSystem, id string, props *actor.Props, parent actor.SpawnerContext) (*actor.PID, error) {
			h.live.Add(1)
			return next(system, id, props.Configure(actor.WithReceiverMiddleware(receive), actor.WithSpawnMiddleware(spawn)), parent)
		}
	}
	h.system.Root.WithSpawnMiddleware(spawn)
	return h
}

func (h *host) alive() int { return int(h.live.Load()) }

// processes counts all that is in the registry. It is slow.
func (h *host) processes() (count int) {
	for _, shard := range h.system.ProcessRegistry.LocalPIDs.LocalPIDs {
		count += shard.Count()
	}
	return count
}
