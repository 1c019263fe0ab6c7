package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/server/config"
)

func serve(_ *cobra.Command, _ *config.Config, _ int) error {
	return errors.New("this build has no server")
}
