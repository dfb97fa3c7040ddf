package ibmsim

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"net/http"
	"strings"
	"time"
)

// Instance is a virtual server that exists in the simulator.
type Instance struct {
	ID, Name, Zone, Status string
}

// Instances returns every instance, oldest first, with no ListDelay. One that
// is still being deleted is among them.
func (s *Sim) Instances() []Instance {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	s.fleet.finishDeleting(now)
	all := make([]Instance, len(s.fleet.ordered))
	for i, in := range s.fleet.ordered {
		all[i] = Instance{in.ID, in.Name, in.Zone.Name, s.view(in, now).Status}
	}
	return all
}

// SetInstanceState gives an instance a status and a lifecycle_state, such as
// "starting" and "failed", until it is deleted. It reports whether the instance
// exists.
func (s *Sim) SetInstanceState(id, status, lifecycleState string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fleet.finishDeleting(s.now())
	in := s.fleet.byID[id]
	if in != nil {
		in.Status, in.LifecycleState = status, lifecycleState
	}
	return in != nil
}

// instance holds slices that are replaced and never written to, so a copy of it
// can be encoded without the lock.
type instance struct {
	ID   string `json:"id"`
	CRN  string `json:"crn"`
	Name string `json:"name"`
	// Status and LifecycleState are "" until view or SetInstanceState sets them.
	Status         string         `json:"status"`
	LifecycleState string         `json:"lifecycle_state"`
	StatusReasons  []statusReason `json:"status_reasons"`
	CreatedAt      string         `json:"created_at"`
	placement
	VCPU         vcpu             `json:"vcpu"`
	Memory       int              `json:"memory"`
	Availability availability     `json:"availability"`
	Interface    networkInterface `json:"primary_network_interface"`
	Attachment   networkInterface `json:"primary_network_attachment,omitzero"`
	Attachments  []reference      `json:"network_attachments,omitempty"`
	UserTags     []string         `json:"user_tags,omitempty"`

	serial        int
	created, gone time.Time // gone is zero until a delete
	body          [sha256.Size]byte
	patches       int
	noCapacity    bool
}

// placement is what an instance takes over from its prototype.
type placement struct {
	Zone          reference `json:"zone"`
	Profile       reference `json:"profile"`
	Image         reference `json:"image,omitzero"`
	VPC           reference `json:"vpc"`
	ResourceGroup reference `json:"resource_group"`
}

type (
	statusReason struct {
		Code    string `json:"code"`
		Message string `json:"message"`
	}
	vcpu struct {
		Count        int    `json:"count"`
		Architecture string `json:"architecture"`
	}
	availability struct {
		Class string `json:"class"`
	}
	networkInterface struct {
		ID     string    `json:"id"`
		IP     address   `json:"primary_ip"`
		Subnet reference `json:"subnet"`
	}
	address struct {
		Address string `json:"address"`
	}
)

// view returns a copy of in with the status that it has by now.
func (s *Sim) view(in *instance, now time.Time) instance {
	v := *in
	v.StatusReasons = []statusReason{}
	switch {
	case !in.gone.IsZero():
		v.Status, v.LifecycleState = "deleting", "deleting"
	case in.Status != "":
	case now.Sub(in.created) < s.cfg.BootTime:
		v.Status, v.LifecycleState = "pending", "pending"
	case in.noCapacity:
		v.Status, v.LifecycleState = "failed", "failed"
		v.StatusReasons = []statusReason{{"cannot_start_capacity", "The zone has no capacity for this profile"}}
	default:
		v.Status, v.LifecycleState = "running", "stable"
	}
	return v
}

// etag of a view changes whenever its body does.
func (in instance) etag() string {
	return fmt.Sprintf(`W/"%08x"`, crc32.ChecksumIEEE(fmt.Appendln(nil, in.ID, in.patches, in.Status, in.LifecycleState)))
}

func (s *Sim) routeInstances() {
	s.route("POST /v1/instances", "create_instance", s.createInstance)
	s.route("GET /v1/instances", "list_instances", s.listInstances)
	s.route("GET /v1/instances/{id}", "get_instance", s.withInstance(s.getInstance))
	s.route("PATCH /v1/instances/{id}", "update_instance", s.withInstance(s.patchInstance))
	s.route("DELETE /v1/instances/{id}", "delete_instance", s.withInstance(s.deleteInstance))
	s.routeParts("volumes", "list_volumes", "delete_volume", "boot")
	s.routeParts("virtual_network_interfaces", "list_virtual_network_interfaces", "delete_virtual_network_interfaces", "vni")
}

func (s *Sim) withInstance(op func(*call, *instance) answer) operation {
	return func(c *call) answer {
		in := s.fleet.byID[c.PathValue("id")]
		if in == nil {
			return notFound("not_found", "Instance")
		}
		if etag := c.Header.Get("If-Match"); etag != "" && etag != "*" && etag != s.view(in, c.now).etag() {
			return problem(http.StatusPreconditionFailed, "precondition_failed", "The instance has changed")
		}
		return op(c, in)
	}
}

func (s *Sim) getInstance(c *call, in *instance) answer {
	v := s.view(in, c.now)
	a := reply(http.StatusOK, v)
	a.etag = v.etag()
	return a
}

func (s *Sim) patchInstance(c *call, in *instance) answer {
	if !c.isMergePatch() {
		return notMergePatch
	}
	var patch *struct {
		Name     *string   `json:"name"`
		UserTags *[]string `json:"user_tags"`
	}
	if json.Unmarshal(c.body, &patch) != nil || patch == nil {
		return invalid("bad_field", "The body is not an instance patch")
	}
	if name := patch.Name; name != nil && *name != in.Name {
		switch {
		case !validName.MatchString(*name):
			return invalid("validation_invalid_name", "The name is not valid")
		case s.fleet.byName[*name] != nil:
			return s.nameTaken()
		}
		s.fleet.rename(in, *name)
	}
	if patch.UserTags != nil {
		in.UserTags = *patch.UserTags
	}
	in.patches++
	return s.getInstance(c, in)
}

func (s *Sim) deleteInstance(c *call, in *instance) answer {
	switch {
	case in.gone.IsZero():
		s.fleet.beginDeleting(in, c.now.Add(s.cfg.DeleteTime))
	case s.cfg.DeletingStatus != 0:
		return problem(s.cfg.DeletingStatus, "instance_delete_conflict", "The instance cannot be deleted while its status is deleting")
	}
	return answer{status: http.StatusNoContent}
}

func (s *Sim) listInstances(c *call) answer {
	var p page[instance]
	if refusal, ok := p.open(c, s.cfg); !ok {
		return refusal
	}
	name, group, vpc, class := c.query.Get("name"), c.query.Get("resource_group.id"), c.query.Get("vpc.id"), c.query.Get("availability.class")
	for _, in := range s.fleet.ordered {
		if c.now.Sub(in.created) >= s.cfg.ListDelay && allows(name, in.Name) && allows(group, in.ResourceGroup.ID) &&
			allows(vpc, in.VPC.ID) && allows(class, in.Availability.Class) && p.wants(in.serial) {
			p.items = append(p.items, s.view(in, c.now))
		}
	}
	return p.answer("instances")
}

// routeParts serves a kind of which each instance has one, named after it with
// the suffix. A part comes and goes with its instance, so a create that fails
// leaves none behind, and none can be deleted alone.
func (s *Sim) routeParts(plural, list, remove, suffix string) {
	s.route("GET /v1/"+plural, list, func(c *call) answer {
		var p page[reference]
		if refusal, ok := p.open(c, s.cfg); !ok {
			return refusal
		}
		for _, in := range s.fleet.ordered {
			if part := (reference{ID: suffix + "-" + in.ID, Name: in.Name + "-" + suffix}); c.asks("name", part.Name) && p.wants(in.serial) {
				p.items = append(p.items, part)
			}
		}
		return p.answer(plural)
	})
	s.route("DELETE /v1/"+plural+"/{id}", remove, func(c *call) answer {
		if id, ok := strings.CutPrefix(c.PathValue("id"), suffix+"-"); ok && s.fleet.byID[id] != nil {
			return problem(http.StatusConflict, "resource_in_use", "It is attached to an instance")
		}
		return notFound("not_found", "Resource")
	})
}
