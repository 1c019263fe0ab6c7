package config

import "testing"

func TestCheckSupportRefuses(t *testing.T) {
	for text, want := range map[string]string{
		atTop(`"security": {"cert_path": "c", "key_path": "k"}`): "security: this release has no TLS",
		inShard(`"security_mode": "tls:auth"`):                   "shards[0] asks for security",
		inShard(`"security_port": 7002`):                         "shards[0] asks for security",
		atTop(`"cluster": {"group": "g"}`):                       "cluster: this release cannot",
	} {
		wantError(t, mustParse(t, text).CheckSupport(), want)
	}
}

func TestCheckSupportAcceptsKeysThatAskForNothing(t *testing.T) {
	for _, text := range []string{
		inShard(`"security_mode": "none", "ado_plugins": [], "ado_cores": "900"`),
		atTop(`"ado_path": "/opt/ado", "resources": {"ado_manager_core": 900}`),
	} {
		if err := mustParse(t, text).CheckSupport(); err != nil {
			t.Errorf("%s: %v", text, err)
		}
	}
}
