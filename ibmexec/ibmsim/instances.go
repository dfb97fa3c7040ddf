package ibmsim

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strconv"
	"time"
)

// Instance is a virtual server that exists in the simulator.
type Instance struct {
	ID, Name, Zone, Status string
}

// Instances returns every instance, oldest first, with no ListDelay.
func (s *Sim) Instances() []Instance {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := make([]Instance, len(s.fleet.ordered))
	for i, in := range s.fleet.ordered {
		all[i] = Instance{in.ID, in.Name, in.Zone.Name, s.view(in, time.Now()).Status}
	}
	return all
}

type fleet struct {
	ordered      []*instance // by serial
	byID, byName map[string]*instance
	byBody       map[[sha256.Size]byte]int
}

func newFleet() fleet {
	return fleet{byID: map[string]*instance{}, byName: map[string]*instance{}, byBody: map[[sha256.Size]byte]int{}}
}

type instance struct {
	ID             string         `json:"id"`
	CRN            string         `json:"crn"`
	Name           string         `json:"name"`
	Status         string         `json:"status"`
	LifecycleState string         `json:"lifecycle_state"`
	StatusReasons  []statusReason `json:"status_reasons"`
	CreatedAt      string         `json:"created_at"`
	placement

	serial     int
	created    time.Time
	body       [sha256.Size]byte
	noCapacity bool
}

// placement is what an instance takes over from its prototype.
type placement struct {
	Zone          reference `json:"zone"`
	Profile       reference `json:"profile"`
	Image         reference `json:"image,omitzero"`
	VPC           reference `json:"vpc"`
	ResourceGroup reference `json:"resource_group"`
}

type statusReason struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

var validName = regexp.MustCompile(`^[a-z]([a-z0-9-]{0,61}[a-z0-9])?$`)

func (s *Sim) routeInstances() {
	s.route("POST /v1/instances", "create_instance", s.createInstance)
	s.route("GET /v1/instances", "list_instances", s.listInstances)
	s.route("GET /v1/instances/{id}", "get_instance", s.withInstance(func(c *call, in *instance) answer {
		return reply(http.StatusOK, s.view(in, c.now))
	}))
	s.route("DELETE /v1/instances/{id}", "delete_instance", s.withInstance(s.deleteInstance))
}

func (s *Sim) withInstance(op func(*call, *instance) answer) operation {
	return func(c *call) answer {
		if in := s.fleet.byID[c.PathValue("id")]; in != nil {
			return op(c, in)
		}
		return notFound("not_found", "Instance")
	}
}

func (s *Sim) createInstance(c *call) answer {
	var prototype struct {
		Name     string    `json:"name"`
		Template reference `json:"source_template"`
		placement
	}
	switch err := json.Unmarshal(c.body, &prototype); {
	case err != nil:
		return invalid("bad_field", "The body is not an instance prototype")
	case prototype.Name != "" && !validName.MatchString(prototype.Name):
		return invalid("validation_invalid_name", "The name is not valid")
	case prototype.Zone == reference{} && prototype.Template == reference{}:
		return invalid("validation_required_field_missing", "The zone is required")
	case s.fleet.byName[prototype.Name] != nil:
		s.stats.NameClashes++
		return problem(s.cfg.DuplicateStatus, "validation_unique_failed", "The name is already in use")
	}

	id := s.newID("instance")
	in := &instance{
		ID: id, CRN: "crn:v1:sim:" + id, Name: cmp.Or(prototype.Name, "unnamed-"+id),
		CreatedAt: c.now.UTC().Format(time.RFC3339), placement: prototype.placement,
		serial: s.serial, created: c.now, body: sha256.Sum256(c.body),
		noCapacity: s.cfg.Capacity > 0 && len(s.fleet.ordered) >= s.cfg.Capacity,
	}
	in.Zone = reference{Name: cmp.Or(in.Zone.Name, path.Base(cmp.Or(in.Zone.Href, "us-south-1")))}
	in.Profile.Name = cmp.Or(in.Profile.Name, "bx2-2x8")
	in.VPC.ID = cmp.Or(in.VPC.ID, "vpc-default")
	in.ResourceGroup.ID = cmp.Or(in.ResourceGroup.ID, "rg-default")

	s.fleet.ordered = append(s.fleet.ordered, in)
	s.fleet.byID[in.ID], s.fleet.byName[in.Name] = in, in
	if s.fleet.byBody[in.body]++; s.fleet.byBody[in.body] > 1 {
		s.stats.Duplicates++
	}
	return reply(http.StatusCreated, s.view(in, c.now))
}

func (s *Sim) deleteInstance(_ *call, in *instance) answer {
	at := s.fleet.position(in.serial)
	s.fleet.ordered = slices.Delete(s.fleet.ordered, at, at+1)
	delete(s.fleet.byID, in.ID)
	delete(s.fleet.byName, in.Name)
	if s.fleet.byBody[in.body]--; s.fleet.byBody[in.body] == 0 {
		delete(s.fleet.byBody, in.body)
	}
	return answer{status: http.StatusNoContent}
}

// position returns the index of the first instance with at least this serial.
func (f *fleet) position(serial int) int {
	at, _ := slices.BinarySearchFunc(f.ordered, serial, func(in *instance, serial int) int { return in.serial - serial })
	return at
}

// view returns a copy of in with the status that it has by now.
func (s *Sim) view(in *instance, now time.Time) instance {
	v := *in
	v.Status, v.LifecycleState, v.StatusReasons = "running", "stable", []statusReason{}
	switch {
	case now.Sub(in.created) < s.cfg.BootTime:
		v.Status, v.LifecycleState = "pending", "pending"
	case in.noCapacity:
		v.Status, v.LifecycleState = "failed", "failed"
		v.StatusReasons = []statusReason{{"cannot_start_capacity", "The zone has no capacity for this profile"}}
	}
	return v
}

func (s *Sim) listInstances(c *call) answer {
	query := c.URL.Query()
	limit, err := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(s.cfg.PageSize)))
	if err != nil || limit < 1 || limit > s.cfg.MaxPageSize {
		return invalid("validation_failed_range", "The limit is out of range")
	}
	start, err := strconv.ParseInt(cmp.Or(query.Get("start"), "0"), 36, 0)
	if err != nil {
		return invalid("bad_field", "The start token is not valid")
	}
	link := func(start string) *reference {
		params := url.Values{"limit": {strconv.Itoa(limit)}}
		if start != "" {
			params.Set("start", start)
		}
		return &reference{Href: "http://" + c.Host + "/v1/instances?" + params.Encode()}
	}
	page := struct {
		Instances  []instance `json:"instances"`
		Limit      int        `json:"limit"`
		TotalCount int        `json:"total_count"`
		First      *reference `json:"first"`
		Next       *reference `json:"next,omitempty"`
	}{Instances: []instance{}, Limit: limit, First: link("")}

	name, group, vpc := query.Get("name"), query.Get("resource_group.id"), query.Get("vpc.id")
	passes := func(filter, value string) bool { return filter == "" || filter == value }
	for _, in := range s.fleet.ordered {
		if c.now.Sub(in.created) < s.cfg.ListDelay ||
			!passes(name, in.Name) || !passes(group, in.ResourceGroup.ID) || !passes(vpc, in.VPC.ID) {
			continue
		}
		page.TotalCount++
		switch {
		case int64(in.serial) < start:
		case len(page.Instances) < limit:
			page.Instances = append(page.Instances, s.view(in, c.now))
		case page.Next == nil:
			page.Next = link(strconv.FormatInt(int64(in.serial), 36))
		}
	}
	return reply(http.StatusOK, page)
}
