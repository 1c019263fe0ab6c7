package config

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Lengths of a secret in bytes. A client sends no token that is longer.
const (
	shortestToken, soundSecret, longestSecret = 8, 16, 4096
	tokenAdvice                               = "make one with `openssl rand -hex 32`"
)

func (r *credentialReader) readToken(place, path string) string {
	if path == "" {
		return ""
	}
	token := r.readLine(place, path, parseToken)
	if token != "" && len(token) < soundSecret {
		r.warnf(place, "a token of less than %d bytes may be guessed; %s", soundSecret, tokenAdvice)
	}
	return token
}

func (r *credentialReader) readLine(place, path string, parse func([]byte) (string, error)) string {
	data, ok := r.readSecret(place, path)
	if !ok {
		return ""
	}
	secret, err := parse(data)
	if err != nil {
		r.failf(place, "%s: %v", quote(path), err)
	}
	return secret
}

// parseSecretLine drops the space around a secret, so that both ends agree on it however their files were saved.
func parseSecretLine(data []byte) (string, error) {
	switch secret := strings.TrimSpace(string(data)); {
	case secret == "":
		return "", errors.New("it is empty")
	case !utf8.ValidString(secret) || strings.ContainsRune(secret, 0):
		return "", errors.New("it is not UTF-8 text; save the file as UTF-8")
	case strings.ContainsFunc(secret, unicode.IsControl):
		return "", errors.New("it has more than one line, or a control character")
	default:
		return secret, nil
	}
}

func parseToken(data []byte) (string, error)      { return parseSecret(data, "token", shortestToken) }
func parseClusterKey(data []byte) (string, error) { return parseSecret(data, "key", soundSecret) }

func parseSecret(data []byte, kind string, shortest int) (string, error) {
	secret, err := parseSecretLine(data)
	if err == nil && (len(secret) < shortest || len(secret) > longestSecret) {
		err = fmt.Errorf("it must have %d to %d bytes", shortest, longestSecret)
	}
	if err != nil {
		return "", fmt.Errorf("cannot use the %s: %w; %s", kind, err, tokenAdvice)
	}
	return secret, nil
}
