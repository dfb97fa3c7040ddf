package balancers

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"

	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
)

// maxClashes is how often a change starts again because somebody else changed the
// pool between its read and its write.
const maxClashes = 2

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
func parseMemberChange(req *wire.Request, below []string) *memberChange {
	switch {
	case len(below) == 0 || below[0] != "members":
	case len(below) == 1 && req.Method == http.MethodPost:
		body, err := wire.PlainBody(req.Header, req.Body)
		m, ok := payload.Strictly[Member](body)
		if err == nil && ok && m.ID == "" && m.Target != (Target{}) && m.Target == m.Target.identity() {
			return &memberChange{member: m}
		}
	case len(below) == 2 && req.Method == http.MethodDelete:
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
	source  *wire.Reply
}

var errNoMembers = errors.New("the response has no list of members")

func decodeRoster(r *wire.Reply) (*roster, error) {
	list, err := payload.Decode[struct {
		Members []json.RawMessage `json:"members"`
	}](r)
	if err != nil {
		return nil, err
	}
	if list.Members == nil { // taken for an empty pool, it would have a PUT remove everyone
		return nil, errNoMembers
	}
	known := &roster{source: r}
	for _, raw := range list.Members {
		var m struct {
			Member
			Status string `json:"provisioning_status"`
		}
		if err := json.Unmarshal(raw, &m); err != nil {
			return nil, err
		}
		if m.Raw = raw; m.Status != "delete_pending" {
			known.members = append(known.members, m.Member)
		}
	}
	return known, nil
}

// confirm returns the answer to w if the roster shows its change made, else nil.
func (ro *roster) confirm(w *write) *wire.Reply {
	switch at := w.change.find(ro.members); {
	case w.change.remove && at < 0:
		return ro.source.Restated(http.StatusAccepted, nil)
	case !w.change.remove && at >= 0:
		return ro.source.Restated(http.StatusCreated, ro.members[at].Raw)
	}
	return nil
}

// memberRun returns the leading writes that are changes on the same terms.
func (b *Writer) memberRun(writes []*write) []*write {
	end := slices.IndexFunc(writes, func(w *write) bool {
		return w.change == nil || w.terms != writes[0].terms || !w.change.idempotent && !b.mergeMembers
	})
	if end < 0 {
		return writes
	}
	return writes[:end]
}

// needsRoster reports whether the first write starts with a read of the members.
func (b *Writer) needsRoster(writes []*write) bool {
	run := b.memberRun(writes)
	return len(run) > 1 || len(run) == 1 && run[0].takesSuccess()
}

// takesSuccess reports whether finding its change made is a success for w.
func (w *write) takesSuccess() bool { return w.change.idempotent || w.MayHaveLanded }

// readMembers answers the leading changes that need no write, and leaves the
// roster with the first that does.
func (b *Writer) readMembers(ctx context.Context, writes []*write) (results []result) {
	head := writes[0]
	r, err := b.client.Send(ctx, head.rosterRequest())
	var known *roster
	if err == nil {
		if known, err = decodeRoster(r); err != nil {
			err = messages.Transient(r.To.Fail(r, err))
		}
	}
	if wire.Refused(err) != nil && !head.takesSuccess() {
		head.change = nil // it can do without, and get its own answer
		return nil
	} else if err != nil {
		return []result{{Err: wire.Repeatable(err)}}
	}

	for _, w := range b.memberRun(writes) {
		done := known.confirm(w)
		if done == nil || !w.takesSuccess() {
			w.roster = known
			break
		}
		results = append(results, result{Value: done})
	}
	return results
}

// writeMembers makes the first change, and with MergeMembers as many more as one
// PUT can.
func (b *Writer) writeMembers(ctx context.Context, writes []*write, known *roster) []result {
	head := writes[0]
	members, covered, changes := planMembers(known.members, b.memberRun(writes))
	if !b.mergeMembers || changes < 2 {
		return b.writeMember(ctx, head, known)
	}
	body, err := json.Marshal(map[string][]Member{"members": members})
	if err != nil {
		return []result{{Err: err}}
	}
	writes = writes[:covered]
	put := head.Sibling(http.MethodPut, head.key.membersPath(), nil, body)
	results := b.sendMerged(ctx, writes, put)
	if results[0].Err != nil {
		return results
	}
	after, err := decodeRoster(results[0].Value)
	for i, w := range writes {
		// A change that the answer does not show is looked for with another read.
		w.MayHaveLanded, results[i] = true, result{Err: messages.Transient(put.Fail(results[i].Value, err))}
		if err == nil && after.confirm(w) != nil {
			results[i] = result{Value: after.confirm(w)}
		}
	}
	return results
}

// planMembers applies the leading changes to current, as far as one PUT can stand
// for them. It returns the prototypes to send, how many writes they cover, and
// how many of those change something.
func planMembers(current []Member, writes []*write) (members []Member, covered, changes int) {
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
		prototypes[i] = m.Prototype()
	}
	return prototypes, covered, changes
}

// writeMember makes one change with its own POST or DELETE.
func (b *Writer) writeMember(ctx context.Context, w *write, known *roster) []result {
	change := w.change
	if !change.idempotent {
		return b.sendAlone(ctx, w, &w.Write)
	}
	if change.remove {
		id := known.members[change.find(known.members)].ID
		results := b.sendAlone(ctx, w, &wire.Write{Request: w.removalRequest(id)})
		if refusal := wire.Refused(results[0].Err); refusal != nil && refusal.Status() == http.StatusNotFound && change.clashes < maxClashes {
			change.clashes++
			return nil // somebody removed or renumbered it meanwhile: read again
		}
		return results
	}

	results := b.sendAlone(ctx, w, &w.Write)
	err := results[0].Err
	if failure := messages.Classify(err); errors.Is(err, messages.ErrOutcomeUnknown) {
		results[0].Err = &failure // the read that comes first makes it safe to repeat
	} else if refusal := wire.Refused(err); refusal != nil && isDuplicate(refusal) && change.clashes < maxClashes {
		change.clashes++
		return nil // somebody added it meanwhile: read again
	}
	return results
}

func isDuplicate(refusal *wire.Failure) bool {
	return refusal.Reply != nil && payload.ProblemOf(refusal.Reply).Code == "member_duplicate_address_and_port"
}

func (w *write) removalRequest(memberID string) *wire.Request {
	return w.Sibling(http.MethodDelete, w.key.membersPath()+"/"+url.PathEscape(memberID), nil, nil)
}
