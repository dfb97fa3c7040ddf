package creates

import (
	"encoding/json"
	"net/http"
	"net/url"
	"testing"

	"github.com/sluice-actors/sluice/internal/wire"
)

func TestEveryWayOfNamingAThingIsCompared(t *testing.T) {
	const (
		crn      = "crn:v1:bluemix:public:is:us-south:a/1::image:"
		instance = `{
			"image":{"id":"img","crn":"` + crn + `img","href":"https://public.test/v1/images/img","name":"ubuntu"},
			"zone":{"name":"z1"}, "vpc":{"id":"vpc"}, "resource_group":{"id":"rg"}, "placement_target":{"id":"host"},
			"primary_network_attachment":{"subnet":{"id":"sub"}}, "boot_volume_attachment":{"volume":{"id":"vol","name":"boot"}},
			"catalog_offering":{"version":{"crn":"v1"}}}`
	)
	for asked, want := range map[string]likeness{
		`{}`:                                  alike,
		`{"profile":{"name":"not reported"}}`: alike,
		`{"image":{"id":"img"}}`:              alike,
		`{"image":{"id":"other"}}`:            different,
		`{"image":{"crn":"` + crn + `img"}}`:  alike,
		`{"image":{"crn":"` + crn + `x"}}`:    different,
		`{"image":{"href":"https://private.test/v1/images/img?version=1"}}`:                  alike,
		`{"image":{"href":"https://public.test/v1/images/x"}}`:                               different,
		`{"image":{"name":"debian"}}`:                                                        different,
		`{"vpc":{"crn":"` + crn + `vpc"}}`:                                                   alike,
		`{"vpc":{"crn":"` + crn + `x"}}`:                                                     different,
		`{"vpc":{"crn":"of an unknown form"}}`:                                               incomparable,
		`{"vpc":{"href":"https://public.test/v1/vpcs/vpc"}}`:                                 alike,
		`{"vpc":{"href":"https://public.test/v1/vpcs/x"}}`:                                   different,
		`{"zone":{"href":"https://public.test/v1/regions/r/zones/z1"}}`:                      alike,
		`{"zone":{"href":"https://public.test/v1/regions/r/zones/z2"}}`:                      different,
		`{"resource_group":{"name":"default"}}`:                                              incomparable,
		`{"placement_target":{"id":"x"}}`:                                                    different,
		`{"catalog_offering":{"version":{"crn":"v2"}}}`:                                      different,
		`{"boot_volume_attachment":{"volume":{"name":"boot"}}}`:                              alike,
		`{"boot_volume_attachment":{"volume":{"id":"x"}}}`:                                   different,
		`{"primary_network_interface":{"subnet":{"id":"sub"}}}`:                              alike,
		`{"primary_network_attachment":{"virtual_network_interface":{"subnet":{"id":"x"}}}}`: different,
	} {
		var ours, found shape
		if json.Unmarshal([]byte(asked), &ours) != nil || json.Unmarshal([]byte(instance), &found) != nil {
			t.Fatalf("%s does not decode", asked)
		}
		if got := ours.compare(found); got != want {
			t.Errorf("%s: got %d, want %d", asked, got, want)
		}
	}
}

func TestAnInstanceThatBootsFromAnotherKindOfSourceIsNotOurs(t *testing.T) {
	const (
		image    = `"image":{"id":"img"}`
		version  = `"catalog_offering":{"version":{"crn":"v1"}}`
		offering = `"catalog_offering":{"offering":{"crn":"o1"}}`
		volume   = `"boot_volume_attachment":{"volume":{"id":"vol"}}`
	)
	for _, tc := range []struct {
		asked, has string
		want       likeness
	}{
		{image, image + "," + volume, alike},
		{image, "", alike},
		{image, volume, incomparable},
		{image, version + "," + volume, different},
		{version, version + "," + image, alike},
		{version, image + "," + volume, incomparable},
		{offering, version, alike},
		{offering, image, incomparable},
		{volume, image + "," + volume, alike},
	} {
		var ours, found shape
		if json.Unmarshal([]byte("{"+tc.asked+"}"), &ours) != nil || json.Unmarshal([]byte("{"+tc.has+"}"), &found) != nil {
			t.Fatalf("%+v does not decode", tc)
		}
		if got := ours.compare(found); got != tc.want {
			t.Errorf("%+v: got %d", tc, got)
		}
	}
}

// A create is looked up under the name that it was sent with, or not at all, and
// an instance that is just what it asked for is never taken for another's.
func FuzzCreateBody(f *testing.F) {
	f.Add([]byte(`{"name":"node-1","zone":{"href":"https://example.test/zones/us-south-1"},"resource_group":{"id":"g"}}`), false)
	f.Add([]byte(`{"name":"a&name=b#","zone":"us-south-1"}`), false)
	f.Add([]byte(`{"Name":"other","name":7}`), false)
	f.Add([]byte(`{"image":{"href":"%"}}`), false)
	f.Add([]byte("\x1f\x8b\x08"), true)
	f.Fuzz(func(t *testing.T, body []byte, zipped bool) {
		req := new(wire.Client).NewRequest(http.MethodPost, &url.URL{Path: "/v1/instances", RawQuery: "version=1"}, http.Header{}, body)
		if zipped {
			req.Header.Set("Content-Encoding", "gzip")
		}
		cr := newCreation(t.Context(), req)

		fields, _ := wire.DecodeBody[map[string]json.RawMessage](req.Header, body)
		var sent string
		if _ = json.Unmarshal(fields["name"], &sent); cr.shape.Name != sent {
			t.Errorf("it has the name %q, but would be looked up as %q", sent, cr.shape.Name)
		}
		if query := cr.lookUpRequest().URL.Query(); len(query) != 2 || query.Get("name") != sent || cr.shape.compare(cr.shape) != alike {
			t.Errorf("%+v is looked up with %v", cr.shape, query)
		}
	})
}
