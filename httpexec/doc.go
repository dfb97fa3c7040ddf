// Package httpexec puts Sluice in front of any HTTP API, as an http.RoundTripper.
//
// With no configuration, a [Transport]
//
//   - paces each host, by its refusals and by the limits that it announces;
//   - knows a refusal however it is spelled, and sends the request again once the
//     time that the server named has come;
//   - lets identical reads that overlap share one call;
//   - repeats a request after a fault only if that is safe: if it is a read, a PUT
//     or merge patch without conditions, a DELETE, a write with an Idempotency-Key,
//     or provably never reached the server.
//
// Otherwise a caller gets what net/http would have given it. Turn the retries of
// an SDK above it off, and sign requests below it, in [Config.Base].
package httpexec
