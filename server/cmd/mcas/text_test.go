package main

import (
	"strconv"
	"testing"
)

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{
		"4096": 4096, "7b": 7, "1k": 1024, "64M": 64 << 20, "64 mb": 64 << 20, "1.5GiB": 3 << 29, "010T": 10 << 40,
		"8388607T": 8388607 << 40, "8388608T": 0, "99999999999999999999": 0,
		"": 0, "0": 0, "0.1": 0, "-1M": 0, "M": 0, "1iB": 0, "1e3": 0, "0x10": 0, "1,5G": 0, "1MM": 0,
	} {
		if got, err := parseSize(text); got != want || (err == nil) != (want > 0) {
			t.Errorf("%q: got %d, %v, want %d", text, got, err, want)
		}
	}
}

func FuzzParseSize(f *testing.F) {
	f.Add("1.5GiB")
	f.Fuzz(func(t *testing.T, text string) {
		size, err := parseSize(text)
		if err != nil {
			return
		}
		if again, err := parseSize(strconv.FormatInt(size, 10)); size <= 0 || again != size {
			t.Fatalf("%q gave %d, which gives %d, %v", text, size, again, err)
		}
	})
}
