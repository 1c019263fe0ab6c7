package config

import "testing"

func TestCheckSupportRefuses(t *testing.T) {
	wantError(t, mustParse(t, atTop(`"cluster": {"group": "g"}`)).CheckSupport(), "cluster: this release cannot")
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
