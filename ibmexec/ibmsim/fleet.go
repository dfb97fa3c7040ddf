package ibmsim

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"time"
)

// fleet is all the instances that exist, and the addresses that they hold.
type fleet struct {
	ordered      []*instance // by serial
	deleting     []*instance // by the time at which they are gone
	byID, byName map[string]*instance
	byBody       map[[sha256.Size]byte]int // how many came from each body, and are not being deleted
	blocks       map[string]*block         // by subnet
}

func newFleet() fleet {
	return fleet{
		byID: map[string]*instance{}, byName: map[string]*instance{},
		byBody: map[[sha256.Size]byte]int{}, blocks: map[string]*block{},
	}
}

// add reports whether another instance came from the same body.
func (f *fleet) add(in *instance) (duplicate bool) {
	f.ordered = append(f.ordered, in)
	f.byID[in.ID], f.byName[in.Name] = in, in
	f.byBody[in.body]++
	return f.byBody[in.body] > 1
}

func (f *fleet) rename(in *instance, name string) {
	delete(f.byName, in.Name)
	in.Name, f.byName[name] = name, in
}

// beginDeleting needs gone to be no earlier than in the calls before.
func (f *fleet) beginDeleting(in *instance, gone time.Time) {
	in.gone, f.deleting = gone, append(f.deleting, in)
	if f.byBody[in.body]--; f.byBody[in.body] == 0 {
		delete(f.byBody, in.body)
	}
}

// finishDeleting removes the instances that are gone by now.
func (f *fleet) finishDeleting(now time.Time) {
	for ; len(f.deleting) > 0 && !f.deleting[0].gone.After(now); f.deleting = f.deleting[1:] {
		in := f.deleting[0]
		at, _ := slices.BinarySearchFunc(f.ordered, in.serial, func(in *instance, serial int) int { return in.serial - serial })
		f.ordered = slices.Delete(f.ordered, at, at+1)
		delete(f.byID, in.ID)
		delete(f.byName, in.Name)
		f.block(in.Interface.Subnet.ID).release(in.Interface.IP.Address)
	}
}

// block returns a subnet's addresses, which it is given when first asked for.
func (f *fleet) block(subnetID string) *block {
	if f.blocks[subnetID] == nil {
		f.blocks[subnetID] = &block{number: byte(len(f.blocks))}
	}
	return f.blocks[subnetID]
}

// A subnet is a /16, of which IBM keeps the first four addresses and the last.
const (
	blockSize    = 1 << 16
	firstAddress = 4
	keptByIBM    = firstAddress + 1
)

// block is the addresses 10.number.0.0/16.
type block struct {
	number   byte
	issued   int
	released []string
}

func (b *block) cidr() string { return fmt.Sprintf("10.%d.0.0/16", b.number) }

func (b *block) available() int { return blockSize - keptByIBM - b.issued + len(b.released) }

// take needs an address to be available.
func (b *block) take() (address string) {
	if len(b.released) > 0 {
		address, b.released = b.released[0], b.released[1:]
		return address
	}
	host := firstAddress + b.issued
	b.issued++
	return fmt.Sprintf("10.%d.%d.%d", b.number, host/256, host%256)
}

func (b *block) release(address string) { b.released = append(b.released, address) }
