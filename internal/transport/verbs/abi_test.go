package verbs

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/transport"
)

// realPaths has the fields that lie in a nested struct or a union in rdma-core.
var realPaths = map[string]string{
	"ibv_send_wr.remote_addr": "wr.rdma.remote_addr", "ibv_send_wr.rkey": "wr.rdma.rkey",
	"ibv_context.poll_cq": "ops.poll_cq", "ibv_context.req_notify_cq": "ops.req_notify_cq",
	"ibv_context.post_send": "ops.post_send", "ibv_context.post_recv": "ops.post_recv",
	"ibv_qp_init_attr.max_send_wr": "cap.max_send_wr", "ibv_qp_init_attr.max_recv_wr": "cap.max_recv_wr",
	"ibv_qp_init_attr.max_send_sge": "cap.max_send_sge", "ibv_qp_init_attr.max_recv_sge": "cap.max_recv_sge",
	"ibv_qp_init_attr.max_inline_data": "cap.max_inline_data", "rdma_cm_event.conn": "param.conn",
	"ibv_device_attr_ex.general_caps": "odp_caps.general_caps",
	"ibv_device_attr_ex.rc_odp_caps":  "odp_caps.per_transport_caps.rc_odp_caps",
}

// sizeRelations says how our size stands to the real one, where they need not be equal.
var sizeRelations = map[string]string{
	"ibv_device": "<=", "ibv_comp_channel": "<=", "rdma_cm_id": "<=", "rdma_cm_event": "<=", "verbs_context": "<=",
	"ibv_device_attr_ex": "<=", // The call is told its size.
	"ibv_port_attr":      ">=",
}

func matches(pattern, text string) [][]string {
	return regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1)
}

// source returns a C file on one line, without comments.
func source(t *testing.T, name string) string {
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return regexp.MustCompile(`(?s)(/\*.*?\*/|\\\n|\s)+`).ReplaceAllString(string(text), " ")
}

// realType names rdma-core's types in one of ours.
var realType = strings.NewReplacer("our_", "", "rv_channel", "struct rdma_event_channel", "rv_id", "struct rdma_cm_id").Replace

func sameType(actual, ours string) string {
	return fmt.Sprintf("__builtin_types_compatible_p(__typeof__(%s), %s)", actual, realType(ours))
}

func layoutClaims(header string) (claims []string) {
	for _, constant := range matches(`OUR_(\w+) =`, header) {
		claims = append(claims, fmt.Sprintf("(int)OUR_%[1]s == (int)%[1]s", constant[1]))
	}
	for _, record := range matches(`struct our_(\w+) \{(.*?)\};`, header) {
		name, place := record[1], "START"
		if name == "verbs_context" {
			place = "END"
		}
		claims = append(claims, fmt.Sprintf("sizeof(struct our_%[1]s) %s sizeof(struct %[1]s)", name, cmp.Or(sizeRelations[name], "==")))
		fields := regexp.MustCompile(`\(\*(\w+)\)\(.*?\)`).ReplaceAllString(record[2], "$1")
		for _, field := range matches(`(\w+)(?:\[\d+\])?[,;]`, fields) {
			if ours := field[1]; !strings.HasPrefix(ours, "unused") {
				theirs := cmp.Or(realPaths[name+"."+ours], ours)
				claims = append(claims,
					fmt.Sprintf("FROM_%[1]s(our_%[2]s, %[3]s) == FROM_%[1]s(%[2]s, %[4]s)", place, name, ours, theirs),
					fmt.Sprintf("sizeof FIELD(our_%[1]s, %[2]s) == sizeof FIELD(%[1]s, %[3]s)", name, ours, theirs))
			}
		}
	}
	for _, operation := range matches(`int \(\*(\w+)\)(\(struct our_ibv_(?:cq|qp).*?\));`, header) {
		claims = append(claims, sameType("FIELD(ibv_context_ops, "+operation[1]+")", "int (*)"+operation[2]))
	}
	return claims
}

// We pass each enum as an int.
var withEnums = map[string]string{
	"ibv_wc_status_str":       "const char *(enum ibv_wc_status)",
	"rdma_event_str":          "const char *(enum rdma_cm_event_type)",
	"ibv_is_fork_initialized": "enum ibv_fork_status (void)",
	"rdma_create_id":          "int (rv_channel *, rv_id **, void *, enum rdma_port_space)",
}

func prototypeClaims(shim string) (claims []string) {
	for _, function := range matches(`(?:X|DECLARE)\(([^,()]+), ((?:ibv|rdma)_\w+), ([^()]+)\)`, shim) {
		ours := fmt.Sprintf("%s (%s)", function[1], function[3])
		if exact := withEnums[function[2]]; exact != "" {
			asInts := regexp.MustCompile(`enum \w+`).ReplaceAllString(exact, "int")
			claims = append(claims, sameType(realType(asInts), ours))
			ours = exact
		}
		if function[2] == "ibv_query_port" { // The exported function fills the start of the struct.
			ours = strings.Replace(ours, "our_ibv_port_attr", "_compat_ibv_port_attr", 1)
		}
		claims = append(claims, sameType(function[2], ours))
	}
	return claims
}

func compile(claims []string) (string, error) {
	program := `#include <infiniband/verbs.h>
#include <rdma/rdma_cma.h>
#include "rdma_core.h"
#define FIELD(type, field) (((struct type *)0)->field)
#define FROM_START(type, field) offsetof(struct type, field)
#define FROM_END(type, field) (sizeof(struct type) - offsetof(struct type, field))
`
	for _, claim := range claims {
		program += fmt.Sprintf("_Static_assert(%s, %[1]q);\n", claim)
	}
	compiler := exec.Command("cc", "-fsyntax-only", "-Wall", "-Werror", "-I.", "-xc", "-")
	compiler.Stdin = strings.NewReader(program)
	output, err := compiler.CombinedOutput()
	return string(output), err
}

func TestDeclarationsMatchRDMACore(t *testing.T) {
	if output, _ := compile(nil); strings.Contains(output, "No such file") || strings.Contains(output, "file not found") {
		t.Skip("rdma-core's headers are missing; install libibverbs-dev and librdmacm-dev")
	}
	layout, prototypes := layoutClaims(source(t, "rdma_core.h")), prototypeClaims(source(t, "shim.c"))
	if len(layout) < 190 || len(prototypes) < 36 {
		t.Fatalf("found only %d claims about layout and %d about prototypes", len(layout), len(prototypes))
	}
	access := []string{
		fmt.Sprint(transport.LocalWrite, " == IBV_ACCESS_LOCAL_WRITE"),
		fmt.Sprint(transport.PeerWrite, " == (IBV_ACCESS_REMOTE_WRITE | IBV_ACCESS_LOCAL_WRITE)"),
		fmt.Sprint(transport.PeerRead, " == IBV_ACCESS_REMOTE_READ"),
		fmt.Sprint(transport.OnDemand, " == IBV_ACCESS_ON_DEMAND"),
	}
	for _, claims := range [][]string{layout, prototypes, access} {
		if output, err := compile(claims); err != nil {
			t.Errorf("%v:\n%s", err, output)
		}
	}
	if _, err := compile([]string{sameType("ibv_dereg_mr", "int (struct our_ibv_pd *)")}); err == nil {
		t.Error("a wrong prototype was accepted")
	}
}
