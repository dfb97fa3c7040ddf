package clients

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
)

const awsRegion = "us-east-1"

var awsCredentials = aws.Credentials{AccessKeyID: "dummy", SecretAccessKey: "dummy"}

// newS3 loads no configuration, so no credential chain runs.
func newS3(url string, client *http.Client) *s3.Client {
	return s3.New(s3.Options{
		HTTPClient: client, Retryer: aws.NopRetryer{},
		BaseEndpoint: &url, UsePathStyle: true, Region: awsRegion,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return awsCredentials, nil }),
	})
}

// The keys of objects are words, which no rule for ids in a path would spot.
const keyPrefix = "photos/summer holiday-"

func objectBody(id string) string { return strings.Repeat(id+"\n", 1000) }

func putObject(url string, client *http.Client) operation {
	store := newS3(url, client)
	return func(ctx context.Context, id string) (string, error) {
		out, err := store.PutObject(ctx, &s3.PutObjectInput{Bucket: new("bucket"), Key: new(keyPrefix + id), Body: strings.NewReader(objectBody(id))})
		if err != nil {
			return "", err
		}
		return aws.ToString(out.VersionId), nil
	}
}

func headObject(url string, client *http.Client) operation {
	store := newS3(url, client)
	return func(ctx context.Context, id string) (string, error) {
		out, err := store.HeadObject(ctx, &s3.HeadObjectInput{Bucket: new("bucket"), Key: new(keyPrefix + id)})
		if err != nil {
			return "", err
		}
		return aws.ToString(out.VersionId), nil
	}
}

func startUpload(url string, client *http.Client) operation {
	store := newS3(url, client)
	return func(ctx context.Context, id string) (string, error) {
		out, err := store.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: new("bucket"), Key: new(keyPrefix + id)})
		if err != nil {
			return "", err
		}
		return aws.ToString(out.UploadId), nil
	}
}

func replyS3Error(w http.ResponseWriter, status int, code string) {
	w.Header().Set("Content-Type", "application/xml")
	w.WriteHeader(status)
	_, _ = fmt.Fprintf(w, `<?xml version="1.0" encoding="UTF-8"?>`+"\n<Error><Code>%s</Code><RequestId>1</RequestId></Error>", code)
}

// slowDown checks each signature and each body, so a call that was changed on
// its way, or repeated without its body, fails.
func slowDown(l *ledger) http.HandlerFunc {
	bucket := newBucket()
	return func(w http.ResponseWriter, r *http.Request) {
		id := strings.TrimPrefix(path.Base(r.URL.Path), path.Base(keyPrefix))
		body, err := io.ReadAll(r.Body)
		switch {
		case !correctlySigned(r):
			replyS3Error(w, http.StatusForbidden, "SignatureDoesNotMatch")
		case err != nil || r.Method == http.MethodPut && string(body) != objectBody(id):
			replyS3Error(w, http.StatusBadRequest, "BadDigest")
		case !bucket.Allow():
			replyS3Error(w, http.StatusServiceUnavailable, "SlowDown")
		case r.Method == http.MethodPost:
			l.do(id)
			_, _ = fmt.Fprintf(w, "<InitiateMultipartUploadResult><UploadId>%s</UploadId></InitiateMultipartUploadResult>", id)
		default:
			l.do(id)
			w.Header().Set("X-Amz-Version-Id", id)
		}
	}
}

// correctlySigned signs what arrived, and compares.
func correctlySigned(r *http.Request) bool {
	authorization := r.Header.Get("Authorization")
	_, names, _ := strings.Cut(authorization, "SignedHeaders=")
	names, _, _ = strings.Cut(names, ",")
	arrived := must(http.NewRequest(r.Method, "http://"+r.Host+r.RequestURI, nil))
	arrived.ContentLength = r.ContentLength
	for name := range strings.SplitSeq(names, ";") {
		if name != "host" && name != "content-length" {
			arrived.Header[http.CanonicalHeaderKey(name)] = r.Header.Values(name)
		}
	}
	signedAt, err := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date"))
	if err != nil {
		return false
	}
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	err = signer.SignHTTP(r.Context(), awsCredentials, arrived, r.Header.Get("X-Amz-Content-Sha256"), "s3", awsRegion, signedAt)
	return err == nil && arrived.Header.Get("Authorization") == authorization
}

func TestS3PutsSlowDown(t *testing.T) {
	flood{api: slowDown, connect: putObject}.check(t)
}

// A POST may be repeated only because the body of the 503 names a throttle.
func TestS3PostsSlowDown(t *testing.T) {
	flood{api: slowDown, connect: startUpload}.check(t)
}

// The answer to a HEAD has no body, so its 503 is a bare one.
func TestS3HeadsSlowDown(t *testing.T) {
	flood{api: slowDown, connect: headObject}.check(t)
}

func TestS3sAccessDeniedReachesTheCaller(t *testing.T) {
	err := finalError(t, func(w http.ResponseWriter, _ *http.Request) { replyS3Error(w, http.StatusForbidden, "AccessDenied") }, putObject)
	if refusal, ok := errors.AsType[smithy.APIError](err); !ok || refusal.ErrorCode() != "AccessDenied" {
		t.Errorf("got %v", err)
	}
}
