package cluster

import "github.com/hashicorp/memberlist"

// delegate is what memberlist calls, often with its lock held.
type delegate struct {
	*Node
	metadata, whole []byte
}

func (d *delegate) NodeMeta(int) []byte                  { return d.metadata }
func (d *delegate) LocalState(bool) []byte               { return d.whole }
func (d *delegate) GetBroadcasts(int, int) [][]byte      { return nil }
func (d *delegate) MergeRemoteState(text []byte, _ bool) { d.NotifyMsg(text) }

func (d *delegate) NotifyMsg(text []byte) {
	if c, err := parseCard(text); err == nil {
		d.roster.told(c)
	}
}

// NotifyAlive keeps out a node whose text could not be passed on safely.
func (d *delegate) NotifyAlive(node *memberlist.Node) error {
	if err := CheckName(node.Name); err != nil {
		return err
	}
	if _, err := parseCard(node.Meta); err != nil {
		return err
	}
	return d.roster.admit(node.Name)
}

func (d *delegate) NotifyJoin(node *memberlist.Node) {
	c, _ := parseCard(node.Meta) // NotifyAlive has checked it.
	if node.Name == d.card.Name {
		c = d.card
	}
	if d.roster.present(node.Name, node.Address(), c); len(c.Shards) == 0 {
		d.joinSoon()
	}
}

func (d *delegate) NotifyUpdate(node *memberlist.Node) { d.NotifyJoin(node) }

func (d *delegate) NotifyLeave(node *memberlist.Node) {
	if node.Name != d.card.Name {
		d.roster.absent(node.Name)
	}
}

func (d *delegate) NotifyConflict(known, other *memberlist.Node) {
	d.rare.warn(`two nodes have one name; unless the node has just moved, give each its own "name"`,
		"node", known.Name, "address", known.Address(), "other_address", other.Address())
}
