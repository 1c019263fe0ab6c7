package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/server/config"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
)

func newCheckCommand() *cobra.Command {
	return addJSONFlag(&cobra.Command{
		Use: "check DIR|DEVICE", Args: arguments(1, 1),
		Short: "Verify a store whose server is stopped",
		Long: "Verify every pool in a folder or on a DAX device: its table, its space and each value's checksum.\n" +
			"It names every damaged key. The exit status is 0 only if the store is whole.",
		Example: "  mcas check /var/lib/mcas\n  mcas check /dev/dax0.0 --json",
		RunE:    func(cmd *cobra.Command, args []string) error { return checkStore(cmd, args[0]) },
	})
}

func checkStore(cmd *cobra.Command, path string) error {
	folder, err := inspectFolder(path)
	if err != nil {
		return err
	}
	pools := catalog.Catalog{Folders: []pmem.Folder{folder}}
	defer pools.Close()
	entries, err := pools.List()
	if err != nil {
		return err
	}
	if len(entries) == 0 {
		return fmt.Errorf("%q holds no pool", path)
	}
	damaged := 0
	for _, entry := range entries {
		checked := entry.Check()
		if checked.Err != nil {
			damaged++
		}
		if err := printCheck(cmd, checked); err != nil {
			return err
		}
	}
	if damaged > 0 {
		return fmt.Errorf("%q is not whole: %d of %s failed", path, damaged, plural(int64(len(entries)), "pool"))
	}
	return nil
}

func printCheck(cmd *cobra.Command, checked catalog.Opened) error {
	if !wantsJSON(cmd) {
		lines := []string{printable(describeCheck(checked))}
		for _, key := range checked.Damaged {
			lines = append(lines, fmt.Sprintf("        damaged key %q", key))
		}
		_, err := fmt.Fprintln(cmd.OutOrStdout(), strings.Join(lines, "\n"))
		return err
	}
	info := checked.Info
	fields := object{
		"ok": true, "backend": store.EngineNames[store.Engine(info.Engine)], "keys": info.Count,
		"used_bytes": info.Used, "size_bytes": info.Size, "unsynced": checked.Unsynced,
	}
	if checked.Err != nil {
		fields = object{"ok": false, "fault": checked.Err.Error(), "damaged_keys": keyObjects(checked.Damaged)}
	}
	if !checked.Part.IsWhole() {
		fields["partition"], fields["partitions"] = checked.Part.Index, checked.Part.Count
	}
	return printJSON(cmd.OutOrStdout(), fields.with("pool", checked.Name))
}

func describeCheck(checked catalog.Opened) string {
	partition := ""
	if !checked.Part.IsWhole() {
		partition = fmt.Sprintf("partition %d (of %d) of ", checked.Part.Index, checked.Part.Count)
	}
	if checked.Err != nil {
		return "FAILED  " + partition + checked.Err.Error()
	}
	info := checked.Info
	line := fmt.Sprintf("ok      %spool %q: %s, %s, %s of %s used", partition, checked.Name, store.EngineNames[store.Engine(info.Engine)],
		plural(int64(info.Count), "key"), formatSize(int64(info.Used)), formatSize(int64(info.Size)))
	if checked.Unsynced {
		line += "; it may lack its last writes, because the machine went down while its durability was process"
	}
	return line
}

// inspectFolder is openFolder for storage that must not be created or claimed.
func inspectFolder(path string) (pmem.Folder, error) {
	if !(config.DAX{Path: path}).IsDevice() {
		return pmem.InspectDirectory(path)
	}
	device, err := pmem.OpenDevice(path)
	if err != nil {
		return nil, err
	}
	if err := refuseBlank(device); err != nil {
		device.Close()
		return nil, err
	}
	return heap.OpenRegions(device, heap.RegionUnit)
}

func refuseBlank(device pmem.Device) error {
	header, err := device.Map([]pmem.Run{{Size: pmem.DeviceAlignment}})
	if err != nil {
		return err
	}
	defer device.Unmap(header)
	if !slices.ContainsFunc(header, func(b byte) bool { return b != 0 }) {
		return fmt.Errorf("%q holds no pool: it is blank", device.Path())
	}
	return nil
}
