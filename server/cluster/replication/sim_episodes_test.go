package replication

import (
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/wire"
)

// episode is a series of faults that starts from a healthy cluster.
type episode struct {
	name string
	play func(*run)
	// needsOperator allows `mcas cluster recover --promote` afterwards. Even then no write may be lost.
	needsOperator bool
}

var episodes = []episode{
	{"crashes and cuts", func(r *run) {
		r.disturb(r.crash, r.crash, r.revive, r.revive, r.cut, r.cut, r.heal, r.stall, r.stopSome)
	}, false},
	{"disks", func(r *run) {
		r.disturb(r.crash, r.revive, r.revive, r.cut, r.heal, r.stopSome, r.backUp, r.backUp, r.replaceDisk, r.replaceDisk)
	}, true},
	{"primary cut off", (*run).isolatePrimary, false},
	{"rot", (*run).rotAndCrash, false},
	{"old folders after a full stop", (*run).restoreAfterFullStop, false},
	{"only old folders", (*run).restoreEverything, true},
	{"orderly stop", (*run).loseTheLastToStop, false},
	{"old or lost etcd", (*run).restoreEtcd, true},
	{"etcd from before a copy joined", (*run).restoreEtcdOfOneCopy, false},
	{"etcd from before a failover", (*run).restoreEtcdOfDeposedPrimary, false},
	{"etcd from during the creation", (*run).restoreEtcdOfCreation, false},
	{"wrong promotion", (*run).promoteAnOldCopy, true},
	{"clone with the same name", (*run).startANamesake, false},
	{"hung node and its replacement", (*run).replaceAHungNode, false},
	{"too few copies", (*run).dropBelowMinimum, false},
}

// disturb applies some of the faults, with clients at work in between.
func (r *run) disturb(faults ...func()) {
	for range 8 {
		pick(r.choice, faults...)()
		r.callFor(pick(r.choice, simFailover/20, simFailover/4, simFailover, 2*simFailover))
	}
}

// crash kills a server. Half the time its machine goes silent too.
func (r *run) crash() {
	m := pick(r.choice, r.servers()...)
	if r.choice.IntN(2) == 0 {
		r.change(func() { m.off = true })
	}
	m.kill()
}

func (r *run) revive() {
	for _, i := range r.choice.Perm(3) {
		if m := r.machines[i]; m.process == nil {
			m.start()
			return
		}
	}
}

func (r *run) killAll() {
	for _, m := range r.machines {
		m.kill()
	}
	time.Sleep(20 * time.Millisecond) // Their last requests to etcd have arrived by then.
}

func (r *run) stopSome() {
	first := r.choice.IntN(3)
	r.stop(r.servers()[first : first+1+r.choice.IntN(3-first)]...)
}

// cut parts a machine, or etcd, from some of the others.
func (r *run) cut() {
	all := append(slices.Clone(r.machines), r.etcdMachine)
	one := pick(r.choice, all...)
	r.change(func() {
		for _, other := range all {
			if other != one && r.choice.IntN(4) > 0 {
				r.cuts[[2]*machine{one, other}] = true
				r.note("cut %s from %s", one.name, other.name)
			}
		}
	})
}

func (r *run) heal() {
	r.change(func() {
		r.note("heal")
		clear(r.cuts)
	})
}

func (r *run) stall() {
	m, length := pick(r.choice, r.servers()...), pick(r.choice, simFailover/2, 10*simFailover)
	r.look(func() {
		r.note("stall the disk of %s for %v", m.name, length)
		m.stalledSince, m.stalledUntil = time.Now(), time.Now().Add(length)
	})
}

// backUp copies every folder, whether its server runs or not, and etcd.
func (r *run) backUp() {
	r.look(func() {
		for _, m := range r.machines {
			r.folders = append(r.folders, m.disk)
		}
		if !r.state().Stopped { // With the folder of a stopped node, that one would be the whole truth of its time.
			r.etcds = append(r.etcds, r.etcd.clone())
		}
	})
}

// putDisk gives a stopped machine a folder, or an empty one for nil, and returns the one that it had.
func (r *run) putDisk(m *machine, folder *image) (earlier *image) {
	r.look(func() {
		earlier, m.disk = m.disk, folder
		if folder == nil {
			r.note("wipe %s", m.name)
		} else {
			r.note("give %s a folder at %+v", m.name, folder.progress)
		}
	})
	return earlier
}

func (r *run) isWhole(m *machine) (whole bool) {
	r.look(func() {
		whole = m.disk != nil && !m.disk.progress.Partial && !m.disk.progress.Position.Before(r.acknowledged)
	})
	return whole
}

// replaceDisk wipes a folder, or puts any machine's backup there, unless no other member of the set has every write.
func (r *run) replaceDisk() {
	m := pick(r.choice, r.machines...)
	m.kill()
	time.Sleep(20 * time.Millisecond)
	if slices.ContainsFunc(r.members(), func(other *machine) bool { return other != m && r.isWhole(other) }) {
		r.putDisk(m, pick(r.choice, append(r.folders, nil)...))
	}
	if r.choice.IntN(2) == 0 {
		m.start()
	}
}

// isolatePrimary leaves it only the clients, so that nothing but its clock can tell it that it is deposed.
func (r *run) isolatePrimary() {
	primary := r.members()[0]
	r.change(func() { primary.off = true })
	time.Sleep(simFailover * 3 / 2)
	for key := range byte(simKeys / 4) {
		r.call(r.choice, access{key: key, writes: true})
		r.readAll()
	}
}

// rotAndCrash damages values of one copy, which another must then supply.
func (r *run) rotAndCrash() {
	m := pick(r.choice, r.members()...)
	r.look(func() {
		r.note("rot on %s", m.name)
		rotten := m.process.copy.newest
		for key := range rotten.values {
			if v := &rotten.values[key]; v.number != 0 && r.choice.IntN(2) == 0 {
				v.number ^= 1 << 30
			}
		}
		m.disk, m.process.copy.newest, m.process.copy.commits = &rotten, rotten, nil
	})
	victim := pick(r.choice, r.servers()...)
	if victim == m || r.replaceAfter == time.Hour { // Otherwise the only good copy might be given up.
		victim.kill()
	}
	r.callFor(2 * simFailover)
}

// startInTurn starts the machines in any order, with clients at work and time for an election in between.
func (r *run) startInTurn(machines ...*machine) {
	for _, i := range r.choice.Perm(len(machines)) {
		machines[i].start()
		r.callFor(pick(r.choice, simFailover/10, (graceFactor+2)*simFailover))
		r.readAll()
	}
}

// folderOf returns a copy of the folder, which is made while its server runs or is stopped.
func (r *run) folderOf(m *machine) (folder *image) {
	stopped := r.choice.IntN(2) == 0
	if stopped {
		r.stop(m)
	}
	r.look(func() { folder = m.disk })
	if stopped {
		r.converge(false)
	}
	return folder
}

// restoreAfterFullStop puts old folders on some members, a clone on the spare machine, and an old etcd with them.
func (r *run) restoreAfterFullStop() {
	r.callFor(4 * simFailover) // By then the floor is noted less often.
	old := map[*machine]*image{}
	var oldEtcd *etcdData
	r.look(func() { oldEtcd = r.etcd.clone() })
	for _, m := range r.members() {
		old[m] = r.folderOf(m)
	}
	r.callFor(simFailover / 4)
	r.killAll()
	members := r.members()
	keeper := pick(r.choice, members...)
	for _, m := range r.machines {
		if m != keeper && slices.Contains(members, m) {
			r.putDisk(m, old[m])
		} else if m == r.machines[3] && m != keeper && r.choice.IntN(2) == 0 {
			r.putDisk(m, old[keeper])
		}
	}
	if old[keeper] != nil && r.choice.IntN(2) == 0 {
		r.putEtcd(oldEtcd)
	}
	r.startInTurn(r.machines...)
}

// restoreEverything leaves no copy with the last writes, so none may serve until the mistake is undone.
func (r *run) restoreEverything() {
	leaver := r.members()[1]
	leaver.kill()
	time.Sleep(2 * simFailover)
	r.backUp()
	old := r.folders[len(r.folders)-len(r.machines):]
	if r.choice.IntN(2) == 0 { // The copy that has left is then at the floor.
		old = make([]*image, len(old))
		r.change(func() { r.etcdMachine.off = true })
		r.callFor(simFailover / 2)
	} else {
		r.callFor(simFailover / 2)
		time.Sleep(8 * simFailover) // By then the floor is noted.
	}
	r.killAll()
	r.change(func() { r.etcdMachine.off = false })
	members, folders := r.members(), map[*machine]*image{}
	for _, m := range members {
		folders[m] = r.putDisk(m, old[slices.Index(r.machines, m)])
	}
	for _, m := range r.machines {
		m.start()
	}
	time.Sleep((graceFactor + 2) * simFailover)
	r.readAll()
	if r.primary(r.choice) != nil { // That is right if there was no write to lose.
		return
	}
	r.killAll()
	for _, m := range members {
		r.putDisk(m, folders[m])
	}
}

// loseTheLastToStop has the others serve, as they are whole.
func (r *run) loseTheLastToStop() {
	if r.choice.IntN(2) == 0 {
		r.stop(r.machines...)
	}
	for _, i := range r.choice.Perm(len(r.machines)) {
		r.stop(r.machines[i])
	}
	r.putDisk(r.members()[0], nil)
}

// restoreEtcd puts an old backup in its place, or nothing, while some nodes run.
func (r *run) restoreEtcd() {
	r.backUp()
	r.disturb(r.crash, r.revive, r.revive, r.stopSome, r.backUp)
	time.Sleep(20 * time.Millisecond)
	r.putEtcd(pick(r.choice, append(r.etcds, &etcdData{keys: map[string]keyValue{}})...))
	r.disturb(r.crash, r.revive, r.revive)
	r.etcds = nil // Their successors are not the ones that follow now.
}

func (r *run) putEtcd(backup *etcdData) {
	r.change(func() { r.etcdMachine.off = true })
	r.callFor(pick(r.choice, simFailover/10, 2*simFailover))
	r.change(func() {
		r.etcd, r.etcdMachine.off = backup.clone(), false
		r.note("restore etcd to revision %d", backup.revision())
	})
}

// restoreEtcdOfOneCopy has a node find itself as the whole set, though others have since joined it and gone on.
func (r *run) restoreEtcdOfOneCopy() {
	alone := r.members()[0]
	others := slices.DeleteFunc(slices.Clone(r.machines), func(m *machine) bool { return m == alone })
	r.stop(others...)
	var backup *etcdData
	r.look(func() { backup = r.etcd.clone() })
	r.converge(false)
	alone.kill()
	r.callFor(3 * simFailover)
	r.killAll()
	r.putEtcd(backup)
	r.startInTurn(alone)
	r.callFor((graceFactor + 2) * simFailover)
	r.readAll()
}

// restoreEtcdOfDeposedPrimary has a node that runs on find itself the primary again, though it has missed writes.
func (r *run) restoreEtcdOfDeposedPrimary() {
	deposed := r.members()[0]
	var backup *etcdData
	r.look(func() { backup = r.etcd.clone() })
	r.change(func() {
		for _, other := range r.machines {
			r.cuts[[2]*machine{deposed, other}] = other != deposed
		}
	})
	r.callFor(4 * simFailover)
	r.putEtcd(backup)
	r.callFor((graceFactor + 2) * simFailover)
	r.readAll()
}

// restoreEtcdOfCreation has the pool look half made, and one of its nodes down.
func (r *run) restoreEtcdOfCreation() {
	if r.replaceAfter < time.Hour || r.machines[3].starts > 0 { // The copies may have moved since then.
		return
	}
	absent := r.members()[1]
	r.killAll()
	r.putEtcd(r.etcdOfCreation)
	for _, m := range r.servers() {
		if m != absent {
			m.start()
		}
	}
	time.Sleep(adoptAfter + 2*etcdTimeout)
}

// promoteAnOldCopy checks that the copies with more are kept as they are, so that the promotion can be taken back.
func (r *run) promoteAnOldCopy() {
	old := r.members()[1]
	old.kill()
	r.callFor(2 * simFailover)
	r.killAll()
	best := r.members()[0]
	if r.isWhole(old) {
		return
	}
	var before [simKeys]simValue
	r.look(func() { before = best.disk.values })
	old.start()
	time.Sleep(simFailover)
	r.recover(old, wire.Recover{Promote: true})
	best.start()
	time.Sleep(4 * simFailover)
	r.look(func() {
		if best.disk == nil || best.disk.values != before {
			r.fail("the copy on %s had more writes, and was rolled back", best.name)
		}
	})
	r.recover(old, wire.Recover{Promote: true, Node: best.node})
}

// startANamesake runs a clone of the only member beside it.
func (r *run) startANamesake() {
	alone, spare := r.members()[0], r.machines[3]
	if spare.starts > 0 {
		return
	}
	r.stop(slices.DeleteFunc(slices.Clone(r.machines), func(m *machine) bool { return m == alone })...)
	r.callFor(4 * simFailover)
	r.look(func() { spare.node, spare.disk = alone.node, alone.disk })
	spare.start()
	r.callFor((graceFactor + 3) * simFailover)
	r.readAll()
	spare.kill()
	r.look(func() { spare.node, spare.disk, spare.starts = spare.name, nil, 0 })
}

// replaceAHungNode starts a server with the name and a folder of a backup that is silent, and then comes back.
func (r *run) replaceAHungNode() {
	hung, spare := r.members()[1], r.machines[3]
	if spare.starts > 0 || r.replaceAfter < time.Hour {
		return
	}
	r.change(func() { hung.off, spare.node, spare.disk = true, hung.node, hung.disk })
	spare.start()
	r.callFor(6 * simFailover)
	r.change(func() { hung.off = false })
	time.Sleep(12 * simFailover)
	r.readAll()
	spare.kill()
	r.look(func() { spare.node, spare.disk, spare.starts = spare.name, nil, 0 })
}

// dropBelowMinimum loses the backups under load.
func (r *run) dropBelowMinimum() {
	if r.minReplicas < 2 || r.replaceAfter < time.Hour {
		return
	}
	members := r.members()
	r.change(func() {
		for _, m := range members[1:] {
			m.off = true
		}
	})
	r.callFor(4 * simFailover)
	if !slices.ContainsFunc(members[1:], r.isWhole) {
		r.failf("a write was acknowledged on one copy")
	}
}
