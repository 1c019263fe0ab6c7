package main

import (
	"os"

	"github.com/spf13/cobra"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

const serverVariable = "MCAS_SERVER"

// There is no flag for a token itself, because every user of the machine can read a command line.
var credentialFlags = []struct {
	name, usage string
	field       func(*mcas.Credentials) *string
}{
	{"token-file", "read the token from `FILE` (or set MCAS_TOKEN_FILE or MCAS_TOKEN)", func(c *mcas.Credentials) *string { return &c.TokenFile }},
	{"tls-ca", "use TLS, and trust the authorities in `FILE` (or set MCAS_TLS_CA)", func(c *mcas.Credentials) *string { return &c.CAFile }},
	{"tls-cert", "use TLS, with the client certificate in `FILE` (or set MCAS_TLS_CERT)", func(c *mcas.Credentials) *string { return &c.CertFile }},
	{"tls-key", "the client certificate's key is in `FILE` (or set MCAS_TLS_KEY)", func(c *mcas.Credentials) *string { return &c.KeyFile }},
	{"tls-server-name", "use TLS, and expect `NAME` in the server's certificate (or set MCAS_TLS_SERVER_NAME)", func(c *mcas.Credentials) *string { return &c.ServerName }},
}

func addCredentialFlags(cmd *cobra.Command) {
	cmd.Flags().Bool("tls", false, "use TLS, and trust the system's authorities (or set MCAS_TLS=1)")
	for _, flag := range credentialFlags {
		cmd.Flags().String(flag.name, "", flag.usage)
	}
}

// credentialsOf lays cmd's flags over the environment.
func credentialsOf(cmd *cobra.Command) (mcas.Credentials, error) {
	flags, credentials := cmd.Flags(), mcas.CredentialsFrom(os.Getenv)
	useTLS, _ := flags.GetBool("tls")
	withoutTLS := flags.Changed("tls") && !useTLS
	if credentials.TLS = credentials.TLS || useTLS; withoutTLS {
		credentials = mcas.Credentials{Token: credentials.Token, TokenFile: credentials.TokenFile}
	}
	for _, flag := range credentialFlags {
		switch value, _ := flags.GetString(flag.name); {
		case !flags.Changed(flag.name):
		case value == "":
			return credentials, usageErrorf("--%s: the value is empty", flag.name)
		case flag.name == "token-file":
			credentials.Token, credentials.TokenFile = "", value
		case withoutTLS:
			return credentials, usageErrorf("--%s contradicts --tls=false", flag.name)
		default:
			*flag.field(&credentials) = value
		}
	}
	return credentials, nil
}
