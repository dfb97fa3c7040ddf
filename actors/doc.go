// Package actors runs requests to a rate-limited API through supervised batch
// actors. Make one [System], and a [Batcher] for each kind of request.
//
// Each key has a bucket actor, which gathers requests until its window closes
// and hands them to its executor actor. The executor gets a permit from the
// quota, calls the handler, and raises failures to its supervisor, which
// decides whether to back off, restart or give up.
//
// # Guarantees
//
//  1. Every request is answered exactly once: through panics, runtime.Goexit,
//     restarts, a bucket that is stopping, and Close.
//  2. A caller whose context ends returns at once, and affects nobody else. If
//     its request was not yet sent, it never is. A write that succeeds after
//     its caller left goes to Options.OnOrphan.
//  3. Keys are compared by equality, never by hash alone. Each bucket has its
//     own window. No batch exceeds MaxItems.
//  4. An item that succeeded is never sent again, and a write whose outcome is
//     unknown is never blindly repeated.
//  5. Nothing on a refused route is sent before the time that the server named.
//     Batchers that share a Quota all wait.
//  6. Memory is bounded: past MaxPending a request is refused at once, and idle
//     buckets and tenants are released.
//  7. After Close, no goroutine, timer or actor of ours remains. The library
//     writes nothing to stderr and registers nothing globally.
//  8. No request is worse off for the trouble of others. A broken request or
//     batcher holds back nothing else, and each request is judged by its own
//     calls alone.
package actors
