package metrics

import (
	"io"
	"maps"
	"net/http"
	"strings"
	"testing"
	"time"

	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/mcas-go/mcas/internal/testserver"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// endpoint is the address of a metrics listener.
type endpoint string

func (e endpoint) get(t *testing.T, path string) (code int, body string) {
	t.Helper()
	client := http.Client{Timeout: testserver.Scale(time.Minute), Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + string(e) + path)
	check(t, err)
	defer response.Body.Close()
	return response.StatusCode, string(must(io.ReadAll(response.Body)))
}

func (e endpoint) expect(t *testing.T, path string, wantCode int, wantText string) {
	t.Helper()
	if code, body := e.get(t, path); code != wantCode || !strings.Contains(body, wantText) {
		t.Errorf("%s: got %d and %.200q, want %d and %q", path, code, body, wantCode, wantText)
	}
}

// scrape is what Prometheus's own parser makes of /metrics.
type scrape struct {
	t        *testing.T
	families map[string]*dto.MetricFamily
}

func (e endpoint) scrape(t *testing.T) scrape {
	t.Helper()
	code, body := e.get(t, "/metrics")
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(body))
	if code != http.StatusOK || err != nil {
		t.Fatalf("got status %d and error %v", code, err)
	}
	return scrape{t, families}
}

// find returns the series with just these labels, which are names and values in turn.
func (s scrape) find(name string, labels ...string) *dto.Metric {
	s.t.Helper()
	want := map[string]string{}
	for i := 0; i < len(labels); i += 2 {
		want[labels[i]] = labels[i+1]
	}
	for _, series := range s.families[name].GetMetric() {
		got := map[string]string{}
		for _, label := range series.GetLabel() {
			if label.GetValue() != "" { // To Prometheus an empty label is none.
				got[label.GetName()] = label.GetValue()
			}
		}
		if maps.Equal(got, want) {
			return series
		}
	}
	s.t.Fatalf("no series %s%q in %v", name, labels, s.families[name])
	return nil
}

func (s scrape) value(name string, labels ...string) float64 {
	s.t.Helper()
	series := s.find(name, labels...)
	return series.GetCounter().GetValue() + series.GetGauge().GetValue()
}

func (s scrape) expect(want float64, name string, labels ...string) {
	s.t.Helper()
	if got := s.value(name, labels...); got != want {
		s.t.Errorf("%s%q is %v, want %v", name, labels, got, want)
	}
}
