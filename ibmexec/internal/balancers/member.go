package balancers

import "encoding/json"

// Member is a member of a pool as the API spells it.
type Member struct {
	ID     string          `json:"id,omitempty"`
	Target Target          `json:"target"`
	Port   int             `json:"port"`
	Weight *int            `json:"weight,omitempty"`
	Raw    json.RawMessage `json:"-"`
}

// Target is where a member's traffic goes.
type Target struct {
	ID      string `json:"id,omitempty"`
	Address string `json:"address,omitempty"`
	FQDN    string `json:"fqdn,omitempty"`
}

// identity returns the one field by which a request names t.
func (t Target) identity() Target {
	switch {
	case t.ID != "":
		return Target{ID: t.ID}
	case t.Address != "":
		return Target{Address: t.Address}
	}
	return t
}

// names reports whether m, as in a request, means the existing member.
func (m Member) names(existing Member) bool {
	want, have := m.Target.identity(), existing.Target
	return m.Port == existing.Port &&
		(want == Target{ID: have.ID} || want == Target{Address: have.Address} || want == Target{FQDN: have.FQDN})
}

// Prototype returns m as a request spells it.
func (m Member) Prototype() Member {
	return Member{Target: m.Target.identity(), Port: m.Port, Weight: m.Weight}
}
