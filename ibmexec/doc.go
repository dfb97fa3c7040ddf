// Package ibmexec is Sluice for IBM Cloud: all that package httpexec does, with
// what is known of the VPC, Global Catalog and IAM APIs.
//
// A [Client] has two doors to the same batchers and quotas. A program that uses
// IBM's SDKs keeps its calls and types, and adds one line for each service:
//
//	err := client.Attach(vpc.Service)
//
// The typed methods, such as [Client.CreateInstance], return futures, which
// package flow can chain.
//
// Through either door:
//
//   - Each host has one quota, which learns its rate limit.
//   - Identical reads share one call. A read never joins a call that began
//     before a write through the same Client finished.
//   - Idempotent calls are repeated after a 429, 500, 502, 503 or 504, a timeout
//     or a broken connection. Any other call is repeated only after a refusal.
//   - A create whose answer is lost is looked up by name, and adopted if it took
//     effect.
//   - A load balancer gets one write at a time, in order, and its lock is waited
//     out. Pool patches merge, and so can changes of members.
//   - Nothing is shared or merged across credentials, API versions or
//     conditional headers.
//   - With Config.FreshFor and Config.InstancesFreshFor, repeated reads are
//     answered from memory, and gets that come in turn from one list.
//
// It works on the wire format, and does not import vpc-go-sdk. It is tested
// against package ibmsim, not against live IBM Cloud.
package ibmexec
