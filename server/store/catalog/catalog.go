// Package catalog keeps a shard's pools in its folders: it names, creates, opens, checks and deletes them.
// Its calls block. Those for different pools may run at the same time.
package catalog

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/hstore"
)

// A pool exists exactly while there is a file of its stem and poolSuffix. It is made under one other name
// and wiped under another, so that a crash leaves it whole or absent.
const (
	poolSuffix = ".pool"
	logSuffix  = ".log"
	newSuffix  = ".new"
	deadSuffix = ".dead"

	stemHashDigits = 32
)

// Catalog is a shard's storage.
type Catalog struct {
	Folders []pmem.Folder
	// Engine is for new pools. Each pool keeps the one that it was created with.
	Engine store.Engine
	// Power asks that writes to ordinary files survive a power loss.
	Power bool
	// Seed, if not 0, replaces the random seed of new tables, so that a test repeats.
	Seed uint64
}

// Entry is where a pool's files are.
type Entry struct {
	Folder pmem.Folder
	Stem   string
}

// Path returns where the pool's file is, for messages.
func (e Entry) Path() string { return e.Folder.Path(e.Stem + poolSuffix) }

// Stem returns the start of the names of a pool's files: a hint for people, and a hash that tells pools apart.
func Stem(name string) string {
	const longestHint = 40
	hint := []byte(name[:min(len(name), longestHint)])
	for i, c := range hint {
		if (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (c < '0' || c > '9') {
			hint[i] = '_'
		}
	}
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("%s-%x", hint, sum[:stemHashDigits/2])
}

// PartStem is Stem for what may be one partition of a pool.
func PartStem(name string, part placement.Part) string {
	stem := Stem(name)
	if part.IsWhole() {
		return stem
	}
	hint := len(stem) - stemHashDigits - len("-")
	return fmt.Sprintf("%s.%d%s", stem[:hint], part.Index, stem[hint:])
}

// isStem keeps the catalog from deleting somebody else's file that happens to have one of its suffixes.
func isStem(stem string) bool {
	hash := stem[strings.LastIndexByte(stem, '-')+1:]
	return len(hash) == stemHashDigits && len(hash) < len(stem) && strings.Trim(hash, "0123456789abcdef") == ""
}

func (c *Catalog) find(suffix string) ([]Entry, error) {
	var entries []Entry
	for _, folder := range c.Folders {
		names, err := folder.Names()
		if err != nil {
			return nil, err
		}
		slices.Sort(names)
		for _, name := range names {
			if stem, found := strings.CutSuffix(name, suffix); found && isStem(stem) {
				entries = append(entries, Entry{folder, stem})
			}
		}
	}
	return entries, nil
}

// List returns the pools.
func (c *Catalog) List() ([]Entry, error) { return c.find(poolSuffix) }

// Tidy finishes the creations and deletions that a crash cut short. It comes before anything is opened.
func (c *Catalog) Tidy() error {
	for _, folder := range c.Folders {
		if err := folder.Sync(); err != nil { // A killed server may have left names that are not durable.
			return err
		}
	}
	unborn, err := c.find(newSuffix)
	for _, e := range unborn {
		err = errors.Join(err, e.Folder.Remove(e.Stem+newSuffix))
	}
	dead, findErr := c.find(deadSuffix)
	for _, e := range dead {
		err = errors.Join(err, e.bury())
	}
	return errors.Join(err, findErr)
}

// Create makes a pool that does not exist, in the first folder that has room, and opens it.
// The label's engine and identity are the catalog's to choose.
func (c *Catalog) Create(label pmem.Label, size, expectedCount uint64) (Entry, store.Pool, error) {
	label.Engine, label.Identity = uint16(c.Engine), pmem.Random()|1
	layout := hstore.Layout{Label: label, Size: size, ExpectedCount: expectedCount, Seed: c.Seed}
	if layout.Seed == 0 {
		layout.Seed = pmem.Random()
	}
	e := Entry{Stem: PartStem(label.Name, label.Part)}
	var err error
	for _, e.Folder = range c.Folders {
		if err = e.format(layout); status.Of(err) != status.DiskFull {
			break
		}
	}
	if err != nil {
		return e, nil, fmt.Errorf("cannot create pool %s: %w", status.Quote(label.Name), err)
	}
	opened := c.Open(e)
	if opened.Err != nil {
		_ = e.Delete() // If that fails too, the empty pool is there after the next start.
	}
	return e, opened.Pool, opened.Err
}

func (e Entry) format(layout hstore.Layout) error {
	if err := layout.Check(); err != nil {
		return err
	}
	if err := e.bury(); err != nil { // An earlier pool's deletion may have failed half way.
		return err
	}
	file, err := e.Folder.Create(e.Stem+newSuffix, layout.Size)
	if err != nil {
		return err
	}
	err = pmem.Guard(func() error { return hstore.Format(file, e.Folder.Medium(), layout) })
	file.Close()
	if err == nil {
		err = e.Folder.Rename(e.Stem+newSuffix, e.Stem+poolSuffix)
	}
	if err != nil {
		_ = e.Folder.Remove(e.Stem + newSuffix) // The next start does it otherwise.
		return err
	}
	err = e.Folder.Sync()
	if err != nil {
		_ = e.Folder.Remove(e.Stem + poolSuffix) // If that fails too, the empty pool is there after the next start.
	}
	return err
}

// Opened is the result of opening or checking a pool.
type Opened struct {
	Name string // the pool's stem, if its own name cannot be read
	Part placement.Part
	Pool store.Pool
	Info store.Info
	// Unsynced is set if the pool is whole, but may lack its last writes before the machine went down.
	Unsynced bool
	Redone   pmem.Redone
	// Damaged has the keys whose values a check has found damaged. Err is then set too.
	Damaged []string
	Err     error
}

// Open recovers and opens a pool.
func (c *Catalog) Open(e Entry) Opened {
	return e.recoverFor(func(recovery *pmem.Recovery, opened *Opened) error {
		pool, err := hstore.Open(recovery, c.Power)
		if err == nil {
			opened.Pool, opened.Info, opened.Redone = pool, pool.Info(), recovery.Redone
		}
		return err
	})
}

// Check verifies all of a pool that is not open.
func (e Entry) Check() Opened {
	return e.recoverFor(func(recovery *pmem.Recovery, opened *Opened) (err error) {
		opened.Info, opened.Damaged, err = hstore.Inspect(recovery)
		return err
	})
}

func (e Entry) recoverFor(use func(*pmem.Recovery, *Opened) error) Opened {
	opened := Opened{Name: e.Stem}
	err := pmem.Guard(func() error {
		file, err := e.Folder.Open(e.Stem + poolSuffix)
		if err != nil {
			return err
		}
		recovery := pmem.NewRecovery(e.Folder, file, e.Stem+logSuffix)
		defer func() {
			if opened.Pool == nil {
				recovery.Abandon()
			}
		}()
		label, err := pmem.ReadLabel(file.Bytes())
		if err != nil {
			return err
		}
		if stem := PartStem(label.Name, label.Part); stem != e.Stem {
			return pmem.Corrupt("it holds pool %s, whose file must be called %s", status.Quote(label.Name), stem+poolSuffix)
		}
		opened.Name, opened.Part = label.Name, label.Part
		if store.EngineNames[store.Engine(label.Engine)] == "" {
			return pmem.UnknownFeature("engine %d", label.Engine)
		}
		if err := recovery.Redo(); err != nil {
			return err
		}
		opened.Unsynced = recovery.Suspect
		return use(recovery, &opened)
	})
	if err != nil {
		state := "cannot be used"
		if len(opened.Damaged) > 0 { // Its other keys may well be served.
			state = "is damaged"
		}
		opened.Err = fmt.Errorf("pool %s in %q %s: %w", status.Quote(opened.Name), e.Path(), state, err)
	}
	return opened
}

// Delete wipes and removes a pool that is not open.
func (e Entry) Delete() error {
	names, err := e.Folder.Names()
	if slices.Contains(names, e.Stem+poolSuffix) { // It is not, if an earlier try failed half way.
		err = e.Folder.Rename(e.Stem+poolSuffix, e.Stem+deadSuffix)
	}
	if err != nil {
		return err
	}
	return e.bury()
}

// bury removes a dead pool, if there is one. Its own file goes last, as the sign that there is more to do.
func (e Entry) bury() error {
	names, err := e.Folder.Names()
	if err != nil || !slices.Contains(names, e.Stem+deadSuffix) {
		return err
	}
	if err := e.Folder.Sync(); err != nil { // Or a power loss could bring back a pool that is half wiped.
		return err
	}
	for _, name := range []string{e.Stem + logSuffix, e.Stem + deadSuffix} {
		if slices.Contains(names, name) {
			if err := wipeAndRemove(e.Folder, name); err != nil {
				return err
			}
		}
	}
	return nil
}

func wipeAndRemove(folder pmem.Folder, name string) error {
	if folder.Medium() != pmem.DRAM { // The kernel clears memory before anyone else gets it.
		file, err := folder.Open(name)
		if err != nil {
			return err
		}
		err = pmem.Guard(func() error { return file.Wipe(0) })
		if file.Close(); err != nil {
			return err
		}
	}
	if err := folder.Remove(name); err != nil {
		return err
	}
	return folder.Sync()
}

// Close releases the folders.
func (c *Catalog) Close() {
	for _, folder := range c.Folders {
		folder.Close()
	}
}
