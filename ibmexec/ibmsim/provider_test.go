package ibmsim_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

// has checks fields of a's body, each given as a dotted path, "=" and the value.
func (c *caller) has(a answer, fields ...string) {
	c.Helper()
	for _, field := range fields {
		path, want, _ := strings.Cut(field, "=")
		value := json.RawMessage(a.body)
		for key := range strings.SplitSeq(path, ".") {
			var (
				object map[string]json.RawMessage
				array  []json.RawMessage
			)
			if i, err := strconv.Atoi(key); err == nil && json.Unmarshal(value, &array) == nil && i < len(array) {
				value = array[i]
				continue
			}
			_ = json.Unmarshal(value, &object) // what is no object has no fields
			value = object[key]
		}
		if got := strings.Trim(string(value), `"`); got != want {
			c.Errorf("%s is %q, want %q, in %s", path, got, want, a.body)
		}
	}
}

func (c *caller) get(path string) answer { c.Helper(); return c.want(200, "GET", path+query, "") }

var account = ibmsim.Account{
	Zones: []string{"eu-de-1", "eu-de-2"}, Profiles: []string{"bx2-4x16", "gx3-16x80x1l4"},
	VPCs: []ibmsim.Resource{{ID: "vpc-1"}, {ID: "vpc-2"}}, SecurityGroups: []ibmsim.Resource{}, Keys: []ibmsim.Resource{{ID: "key-1"}},
	Subnets:        []ibmsim.Subnet{{ID: "sub-1"}, {ID: "sub-2", VPC: "vpc-2", Zone: "eu-de-2"}},
	Images:         []ibmsim.Resource{{ID: "img-1", Name: "ibm-ubuntu-24-04-minimal-amd64-3"}, {ID: "img-2", Name: "ours"}},
	ResourceGroups: []ibmsim.Resource{{ID: "rg-1", Name: "nodes"}},
}

const launch = `{"name":"a","zone":{"name":"eu-de-1"},"profile":{"name":"bx2-4x16"},"image":{"id":"img-1"},"vpc":{"id":"vpc-1"},
	"resource_group":{"id":"rg-1"},"keys":[{"id":"key-1"}],
	"primary_network_attachment":{"virtual_network_interface":{"subnet":{"id":"sub-1"},"security_groups":[{"id":"sg-vpc-1"}]}}}`

func withAccount(t *testing.T, cfg ibmsim.Config, test func(*caller)) {
	t.Helper()
	cfg.NoAuth = true
	withSim(t, cfg, func(c *caller) {
		if err := c.sim.SetAccount(account); err != nil {
			c.Fatal(err)
		}
		test(c)
	})
}

func TestALaunchFindsTheFieldsThatAProviderReads(t *testing.T) {
	withAccount(t, ibmsim.Config{}, func(c *caller) {
		created := c.want(201, "POST", list, launch)
		c.has(created, "vcpu.count=4", "memory=16", "availability.class=standard", "network_attachments.0.id=nic-"+created.ID,
			"primary_network_interface.primary_ip.address=10.0.0.4", "primary_network_interface.subnet.id=sub-1")
		for path, fields := range map[string][]string{
			"/v1/instance/profiles":               {"profiles.0.vcpu_count.value=4", "profiles.0.memory.value=16", "profiles.0.gpu_count=", "profiles.1.gpu_count.value=1"},
			"/v1/instance/profiles/gx3-16x80x1l4": {"vcpu_architecture.value=amd64", "memory.value=80"},
			"/v1/subnets/sub-1":                   {"zone.name=eu-de-1", "vpc.id=vpc-1", "status=available", "ipv4_cidr_block=10.0.0.0/16", "available_ipv4_address_count=65530"},
			"/v1/vpcs/vpc-2":                      {"name=vpc-2", "default_security_group.id=sg-vpc-2"},
			"/v1/images/img-1":                    {"status=available", "visibility=public", "operating_system.architecture=amd64"},
			"/v1/keys/key-1":                      {"id=key-1"},
			"/v1/regions":                         {"regions.0.name=eu-de", "regions.1="},
			"/v1/regions/eu-de/zones":             {"zones.1.name=eu-de-2", "zones.2="},
			"/v1/volumes":                         {"volumes.0.name=a-boot"},
			"/v1/virtual_network_interfaces":      {"virtual_network_interfaces.0.name=a-vni"},
			"/v2/resource_groups":                 {"resources.0.id=rg-1", "resources.0.name=nodes"},
			"/v2/quota_definitions":               {"resources.0.name=Pay-as-you-go Quota"},
			"/api/v1/":                            {"count=2", "resources.1.name=gx3-16x80x1l4"},
		} {
			c.has(c.get(path), fields...)
		}
		for path, fields := range map[string][]string{
			"/v1/subnets?vpc.id=vpc-2":              {"total_count=1", "subnets.0.id=sub-2"},
			"/v1/security_groups?vpc.id=vpc-2":      {"total_count=1", "security_groups.0.name=default"},
			"/v1/images?visibility=private":         {"total_count=1", "images.0.name=ours"},
			"/v1/vpcs?limit=1&start=1":              {"total_count=2", "vpcs.0.id=vpc-2", "next="},
			"/v1/instances?availability.class=spot": {"total_count=0"},
			"/api/v1/?_limit=1&_offset=1":           {"resource_count=1", "resources.0.name=gx3-16x80x1l4", "next="},
		} {
			c.has(c.want(200, "GET", path+"&"+query[1:], ""), fields...)
		}
		c.want(409, "DELETE", "/v1/volumes/boot-"+created.ID+query, "")
		for _, path := range []string{"subnets/x", "vpcs/x", "images/x", "keys/x", "security_groups/x", "instance/profiles/x", "regions/x/zones"} {
			c.want(404, "GET", "/v1/"+path+query, "")
		}
	})
}

func TestACreateMayNameOnlyWhatATestSaidExists(t *testing.T) {
	for known, other := range map[string]string{
		"eu-de-1": "eu-de-9", "bx2-4x16": "bx2-2x8", "img-1": "img-9", "vpc-1": "vpc-9", "rg-1": "rg-9", "key-1": "key-9", "sg-vpc-1": "sg-9",
		"sub-1": "sub-2", // which exists, elsewhere
	} {
		body := strings.Replace(launch, strconv.Quote(known), strconv.Quote(other), 1)
		withSim(t, ibmsim.Config{NoAuth: true}, func(c *caller) { c.want(201, "POST", list, body) })
		withAccount(t, ibmsim.Config{}, func(c *caller) {
			if a := c.want(400, "POST", list, body); !strings.Contains(string(a.body), other) || len(c.sim.Instances()) != 0 {
				c.Errorf("%s: got %s", other, a.body)
			}
		})
	}
}

func TestABadAccountIsNamed(t *testing.T) {
	for cause, bad := range map[string]ibmsim.Account{
		`image ""`:    {Images: []ibmsim.Resource{{Name: "no id"}}},
		`zone "a-1"`:  {Zones: []string{"a-1", "a-1"}},
		`VPC "vpc-9"`: {VPCs: account.VPCs, Subnets: []ibmsim.Subnet{{ID: "sub", VPC: "vpc-9"}}},
	} {
		withSim(t, ibmsim.Config{}, func(c *caller) {
			if err := c.sim.SetAccount(bad); err == nil || !strings.Contains(err.Error(), cause) {
				c.Errorf("%s: got %v", cause, err)
			}
		})
	}
}

func TestAnImageIsGivenBackUnderAllItsNames(t *testing.T) {
	const crn, href = "crn:v1:sim:img-1", "http://127.0.0.1:1/v1/images/img-1"
	for _, named := range []string{`"id":"img-1"`, `"crn":"` + crn + `"`, `"href":"` + href + `"`} {
		withAccount(t, ibmsim.Config{}, func(c *caller) {
			c.has(c.want(201, "POST", list, strings.Replace(launch, `"id":"img-1"`, named, 1)), "image.id=img-1", "image.crn="+crn, "image.href="+href)
		})
	}
}

func TestAPatchShowsInGetsListsAndTags(t *testing.T) {
	withSim(t, ibmsim.Config{NoAuth: true}, func(c *caller) {
		id := c.create(201, "a").ID
		path := "/v1/instances/" + id
		c.create(201, "b")
		before := c.get(path).header.Get("ETag")
		c.want(400, "PATCH", path+query, `{"name":"b"}`)
		c.want(200, "PATCH", path+query, `{"name":"c","user_tags":["k:v"]}`)
		after, listed := c.get(path), c.get("/v1/instances")
		c.has(after, "name=c", "user_tags.0=k:v")
		c.has(listed, "instances.0="+string(after.body))
		c.has(c.want(200, "GET", "/v3/tags?attached_to=crn:v1:sim:"+id, ""), "items.0.name=k:v")
		c.create(201, "a")
		if etag := listed.header.Get("ETag"); etag != "" {
			c.Errorf("a list has the ETag %s", etag)
		}
		c.header = http.Header{"If-Match": {before}}
		c.want(412, "DELETE", path+query, "")
		c.header.Set("If-Match", after.header.Get("ETag"))
		c.want(204, "DELETE", path+query, "")
	})
}

func TestADeletionPassesThroughDeleting(t *testing.T) {
	for configured, repeated := range map[int]int{0: 204, 409: 409} {
		withSim(t, ibmsim.Config{NoAuth: true, DeleteTime: 30 * time.Second, DeletingStatus: configured}, func(c *caller) {
			path := "/v1/instances/" + c.create(201, "a").ID
			c.want(204, "DELETE", path+query, "")
			time.Sleep(29 * time.Second)
			c.has(c.get(path), "status=deleting", "lifecycle_state=deleting")
			c.has(c.get("/v1/instances"), "instances.0.status=deleting")
			c.want(repeated, "DELETE", path+query, "")
			c.create(400, "a")
			time.Sleep(time.Second)
			if left := c.sim.Instances(); len(left) != 0 {
				c.Errorf("got %v", left)
			}
			c.want(404, "GET", path+query, "")
			c.has(c.create(201, "a"), "primary_network_interface.primary_ip.address=10.0.0.4")
		})
	}
}

const members = "/v1/load_balancers/lb/pools/pool/members"

func memberFor(id string) string { return fmt.Sprintf(`{"port":80,"target":{"id":%q}}`, id) }

func TestANewMemberMustNameAnInstanceButOutlivesIt(t *testing.T) {
	withAccount(t, ibmsim.Config{MissingStatus: 422}, func(c *caller) {
		c.sim.AddLoadBalancer("lb", "pool")
		id := c.want(201, "POST", list, launch).ID
		c.want(422, "POST", members+query, memberFor("nobody"))
		c.want(201, "POST", members+query, memberFor(id))
		c.want(204, "DELETE", "/v1/instances/"+id+query, "")
		c.want(200, "PUT", members+query, `{"members":[`+memberFor(id)+`]}`)
		c.want(422, "PUT", members+query, `{"members":[`+memberFor("nobody")+`]}`)
	})
}

func TestATestCanBringAboutTheRareStates(t *testing.T) {
	withSim(t, ibmsim.Config{NoAuth: true, LockTime: time.Minute, DeleteConflict: true}, func(c *caller) {
		id := c.create(201, "a").ID
		c.sim.SetInstanceState(id, "starting", "failed")
		c.has(c.get("/v1/instances/"+id), "status=starting", "lifecycle_state=failed")

		c.sim.AddLoadBalancer("lb", "pool")
		c.want(400, "PATCH", "/v1/load_balancers/lb/pools/pool"+query, `{"health_monitor":{"delay":5,"max_retries":2,"timeout":2,"type":"tcp","url_path":"/"}}`)
		c.sim.FailTarget(id)
		member := members + "/" + c.want(201, "POST", members+query, memberFor(id)).ID
		c.has(c.get(member), "provisioning_status=failed")
		c.has(c.get(members), "members.0.provisioning_status=failed")
		c.has(c.want(409, "DELETE", member+query, ""), "errors.0.code=load_balancer_delete_conflict")
	})
}

func TestEveryTimeThatIsNamedHasTheClocksSkew(t *testing.T) {
	withSim(t, ibmsim.Config{NoAuth: true, ClockSkew: -time.Minute, Limit: ibmsim.Limit{Rate: 1, Hint: ibmsim.HintDate}}, func(c *caller) {
		created := c.create(201, "a")
		c.has(created, "created_at=1999-12-31T23:59:00Z")
		got := created.header.Get("Date") + "|" + c.create(429, "b").header.Get("Retry-After")
		if got != "Fri, 31 Dec 1999 23:59:00 GMT|Fri, 31 Dec 1999 23:59:01 GMT" {
			c.Errorf("got %s", got)
		}
	})
}

func TestAnUnknownPathGetsA501ThatNamesIt(t *testing.T) {
	withSim(t, ibmsim.Config{}, func(c *caller) {
		for _, call := range []string{"GET /v1/floating_ips", "PUT /v1/instances", "GET /"} {
			method, path, _ := strings.Cut(call, " ")
			c.has(c.want(501, method, path+query, ""), "errors.0.message=The simulator does not implement "+call)
		}
	})
}

func TestATestSeesWhoMadeEachCall(t *testing.T) {
	var seen []string
	withSim(t, ibmsim.Config{
		Identities: map[string]string{"vpc": "key-1", "cloud": "key-2"},
		Observe:    func(c ibmsim.Call) { seen = append(seen, fmt.Sprint(c.Identity, " ", c.Operation, " ", c.Status)) },
	}, func(c *caller) {
		c.want(401, "GET", "/v2/resource_groups", "")
		c.want(400, "POST", "/identity/token", grant+"key-3")
		for _, key := range []string{"key-1", "key-2"} {
			c.token = c.want(200, "POST", "/identity/token", grant+key).AccessToken
			c.want(200, "GET", "/v2/resource_groups", "")
		}
		want := []string{
			" list_resource_groups 401", " get_token 400", "vpc get_token 200", "vpc list_resource_groups 200",
			"cloud get_token 200", "cloud list_resource_groups 200",
		}
		if !slices.Equal(seen, want) {
			c.Errorf("got %q", seen)
		}
	})
}
