package main

import (
	"context"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

const (
	completionTimeout = 2 * time.Second
	maxCompletions    = 200
	longestCompletion = 256
)

// complete offers what the command's usage line has in the next place. Any failure just leaves nothing to offer.
func (c *call) complete(_ *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	var list func(string) []string
	switch placeholder(c.Use, len(args)) {
	case "FILE":
		return nil, cobra.ShellCompDirectiveDefault
	case "POOL":
		if c.Name() != "create" && c.Name() != "restore" {
			list = c.poolNames
		}
	case "KEY":
		list = c.keyNames
	case "EXPRESSION":
		return offer([]string{"exact:", "prefix:", "regex:"}, typed), cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}
	if list == nil || c.prepare(args) != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	if !c.Flags().Changed("timeout") {
		c.timeout = completionTimeout
	}
	var cancel context.CancelFunc
	c.ctx, cancel = context.WithTimeout(c.ctx, c.timeout)
	defer cancel()
	defer c.disconnect()
	return offer(list(typed), typed), cobra.ShellCompDirectiveNoFileComp
}

// placeholder returns the word of a usage line that stands for the argument at index.
func placeholder(use string, index int) string {
	words := strings.Fields(use)[1:]
	if strings.HasSuffix(use, "...") {
		index = min(index, len(words)-1)
	}
	if index >= len(words) {
		return ""
	}
	return strings.Trim(words[index], "[].")
}

func (c *call) poolNames(string) (names []string) {
	if c.connect() != nil {
		return nil
	}
	pools, _ := c.client.ListPools(c.ctx)
	for _, pool := range pools {
		names = append(names, pool.Name)
	}
	return names
}

func (c *call) keyNames(prefix string) []string {
	var page mcas.Page
	_ = c.withPool(func(pool *mcas.Pool) (err error) {
		page, err = pool.Scan(c.ctx, "prefix:"+prefix, "", maxCompletions)
		return err
	}, mcas.ReadOnly())
	return page.Keys
}

func offer(names []string, typed string) []string {
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, typed) || !isPlainWord(name) })
	return names[:min(len(names), maxCompletions)]
}

// isPlainWord reports whether a name, which other users choose, means nothing to a shell, a terminal,
// the flag parser or cobra's scripts.
func isPlainWord(name string) bool {
	if name == "" || len(name) > longestCompletion || strings.ContainsAny(name[:1], "-:=") || strings.HasPrefix(name, "_activeHelp_") {
		return false
	}
	return !strings.ContainsFunc(name, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_./:@+,=", r)
	})
}
