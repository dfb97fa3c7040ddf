package messages

import "context"

// Priority is the lane in which a request waits for its quota.
type Priority int

// The three lanes. High takes the next permit, and Low never starves.
const (
	Low    Priority = -1
	Normal Priority = 0
	High   Priority = 1
)

// String returns "low", "normal" or "high".
func (p Priority) String() string {
	switch {
	case p < Normal:
		return "low"
	case p > Normal:
		return "high"
	}
	return "normal"
}

type (
	priorityKey struct{}
	tenantKey   struct{}
)

// WithPriority returns a context whose requests wait in lane p. A value
// beyond Low or High counts as that lane.
func WithPriority(ctx context.Context, p Priority) context.Context {
	return context.WithValue(ctx, priorityKey{}, min(max(p, Low), High))
}

// PriorityFrom returns the priority of ctx, which is Normal unless set.
func PriorityFrom(ctx context.Context) Priority {
	p, _ := ctx.Value(priorityKey{}).(Priority)
	return p
}

// WithTenant returns a context whose requests belong to tenant. Tenants take
// turns within a lane, so that one cannot crowd out another.
func WithTenant(ctx context.Context, tenant string) context.Context {
	return context.WithValue(ctx, tenantKey{}, tenant)
}

// TenantFrom returns the tenant of ctx, which is "" unless set.
func TenantFrom(ctx context.Context) string {
	tenant, _ := ctx.Value(tenantKey{}).(string)
	return tenant
}
