package ibmexec

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"

	"github.com/sluice-actors/sluice/messages"
)

// memberChange is the addition or removal of one member.
type memberChange struct {
	member Member // with only an ID for a removal through the transport
	remove bool
	// idempotent is set for typed changes, which succeed if they are not needed.
	// Through the transport, such a change is sent to get the API's refusal.
	idempotent bool
	clashes    int // times that the pool changed between its read and its write
}

// parseMemberChange returns nil unless req is a change that is understood in full.
func parseMemberChange(req *request, below []string) *memberChange {
	switch {
	case len(below) == 0 || below[0] != "members":
	case len(below) == 1 && req.method == http.MethodPost:
		body, err := plainBody(req.header, req.body)
		m, ok := decodeStrictly[Member](body)
		if err == nil && ok && m.ID == "" && m.Target != (Target{}) && m.Target == m.Target.identity() {
			return &memberChange{member: m}
		}
	case len(below) == 2 && req.method == http.MethodDelete:
		if id, err := url.PathUnescape(below[1]); err == nil {
			return &memberChange{member: Member{ID: id}, remove: true}
		}
	}
	return nil
}

// find returns the index of the member that the change is about, or -1.
func (ch *memberChange) find(members []Member) int {
	return slices.IndexFunc(members, func(m Member) bool {
		if ch.member.ID != "" {
			return m.ID == ch.member.ID
		}
		return ch.member.names(m)
	})
}

// roster is the members of a pool, as one reply listed them.
type roster struct {
	members []Member
	source  *reply
}

func decodeRoster(r *reply) (*roster, error) {
	list, err := decode[struct {
		Members []json.RawMessage `json:"members"`
	}](r)
	if err != nil {
		return nil, err
	}
	if list.Members == nil { // taken for an empty pool, it would have a PUT remove everyone
		return nil, newError(r, nil)
	}
	known := &roster{source: r}
	for _, raw := range list.Members {
		var m struct {
			Member
			Status string `json:"provisioning_status"`
		}
		if err := json.Unmarshal(raw, &m); err != nil {
			return nil, newError(r, err)
		}
		if m.Raw = raw; m.Status != "delete_pending" {
			known.members = append(known.members, m.Member)
		}
	}
	return known, nil
}

// confirm returns the answer to w if the roster shows its change made, else nil.
func (ro *roster) confirm(w *poolWrite) *reply {
	switch at := w.change.find(ro.members); {
	case w.change.remove && at < 0:
		return ro.source.restated(http.StatusAccepted, nil)
	case !w.change.remove && at >= 0:
		return ro.source.restated(http.StatusCreated, ro.members[at].Raw)
	}
	return nil
}

// memberRun returns the leading writes that are changes on the same terms.
func (c *Client) memberRun(writes []*poolWrite) []*poolWrite {
	end := slices.IndexFunc(writes, func(w *poolWrite) bool {
		return w.change == nil || w.terms != writes[0].terms || !w.change.idempotent && !c.cfg.MergeMembers
	})
	if end < 0 {
		return writes
	}
	return writes[:end]
}

// needsRoster reports whether the first write starts with a read of the members.
func (c *Client) needsRoster(writes []*poolWrite) bool {
	run := c.memberRun(writes)
	return len(run) > 1 || len(run) == 1 && run[0].takesSuccess()
}

// takesSuccess reports whether finding its change made is a success for w.
func (w *poolWrite) takesSuccess() bool { return w.change.idempotent || w.mayHaveLanded }

// readMembers answers the leading changes that need no write, and leaves the
// roster with the first that does.
func (c *Client) readMembers(ctx context.Context, writes []*poolWrite) (results []messages.Result[*reply]) {
	head := writes[0]
	r, err := c.send(ctx, head.sibling(http.MethodGet, head.key.membersPath(), nil, nil))
	var known *roster
	if err == nil {
		if known, err = decodeRoster(r); err != nil {
			err = messages.Transient(err)
		}
	}
	if refused(err) != nil && !head.takesSuccess() {
		head.change = nil // it can do without, and get its own answer
		return nil
	} else if err != nil {
		return []messages.Result[*reply]{{Err: repeatable(err)}}
	}

	for _, w := range c.memberRun(writes) {
		done := known.confirm(w)
		if done == nil || !w.takesSuccess() {
			w.roster = known
			break
		}
		results = append(results, messages.Result[*reply]{Value: done})
	}
	return results
}

// writeMembers makes the first change, and with MergeMembers as many more as one
// PUT can.
func (c *Client) writeMembers(ctx context.Context, writes []*poolWrite, known *roster) []messages.Result[*reply] {
	head := writes[0]
	members, covered, changes := planMembers(known.members, c.memberRun(writes))
	if !c.cfg.MergeMembers || changes < 2 {
		return c.writeMember(ctx, head, known)
	}
	body, err := json.Marshal(map[string][]Member{"members": members})
	if err != nil {
		return []messages.Result[*reply]{{Err: err}}
	}
	writes = writes[:covered]
	results := c.sendMerged(ctx, writes, head.sibling(http.MethodPut, head.key.membersPath(), nil, body))
	if results[0].Err != nil {
		return results
	}
	after, err := decodeRoster(results[0].Value)
	for i, w := range writes {
		// A change that the answer does not show is looked for with another read.
		w.mayHaveLanded, results[i] = true, messages.Result[*reply]{Err: messages.Transient(newError(results[i].Value, err))}
		if err == nil && after.confirm(w) != nil {
			results[i] = messages.Result[*reply]{Value: after.confirm(w)}
		}
	}
	return results
}

// planMembers applies the leading changes to current, as far as one PUT can stand
// for them. It returns the prototypes to send, how many writes they cover, and
// how many of those change something.
func planMembers(current []Member, writes []*poolWrite) (members []Member, covered, changes int) {
	if slices.ContainsFunc(current, func(m Member) bool { return m.Target == Target{} }) {
		return nil, 0, 0 // a member of an unknown kind could not be carried over
	}
	members = slices.Clone(current)
	var present, absent []Member // as the covered writes want them
	for _, w := range writes {
		change := w.change
		at, member := change.find(members), change.member
		if at >= 0 {
			member = members[at]
		}
		needed := change.remove == (at >= 0)
		// The answer to the PUT must show every write done, so none may undo another.
		undoes := change.remove && change.find(present) >= 0 || !change.remove && change.find(absent) >= 0
		if undoes || !needed && !w.takesSuccess() {
			break
		}
		if covered++; change.remove {
			absent = append(absent, member)
		} else {
			present = append(present, member)
		}
		switch {
		case !needed:
		case change.remove:
			members, changes = slices.Delete(members, at, at+1), changes+1
		default:
			members, changes = append(members, member), changes+1
		}
	}
	prototypes := make([]Member, len(members))
	for i, m := range members {
		prototypes[i] = m.prototype()
	}
	return prototypes, covered, changes
}

// writeMember makes one change with its own POST or DELETE.
func (c *Client) writeMember(ctx context.Context, w *poolWrite, known *roster) []messages.Result[*reply] {
	change := w.change
	if !change.idempotent {
		return c.sendAlone(ctx, w, &w.plainCall)
	}
	if change.remove {
		id := known.members[change.find(known.members)].ID
		req := w.sibling(http.MethodDelete, w.key.membersPath()+"/"+url.PathEscape(id), nil, nil)
		results := c.sendAlone(ctx, w, &plainCall{request: req})
		if change.clashes < 2 && refused(results[0].Err) != nil && IsNotFound(results[0].Err) {
			change.clashes++
			return nil // somebody removed or renumbered it meanwhile: read again
		}
		return results
	}

	results := c.sendAlone(ctx, w, &w.plainCall)
	err := results[0].Err
	if failure := messages.Classify(err); errors.Is(err, messages.ErrOutcomeUnknown) {
		results[0].Err = &failure // the read that comes first makes it safe to repeat
	} else if refusal := refused(err); refusal != nil && refusal.Code == "member_duplicate_address_and_port" && change.clashes < 2 {
		change.clashes++
		return nil // somebody added it meanwhile: read again
	}
	return results
}
