// Package messages holds what travels between callers, actors and handlers.
//
// A caller marks its context with [WithPriority] and [WithTenant], and gets
// back a [Result] or a [Future].
//
// A handler says what kind of failure it met by wrapping its error in
// [Throttled], [Transient], [Busy] or [BadItem], for a whole batch or for one
// item. An error that is not wrapped is permanent and goes to the caller.
//
// When Sluice itself ends a request, the error matches [ErrClosed],
// [ErrOverloaded], [ErrCircuitOpen] or [ErrOutcomeUnknown] with [errors.Is], or
// [*RetryError] or [*PanicError] with [errors.As]. It also wraps the last
// upstream error, if there was one.
package messages
