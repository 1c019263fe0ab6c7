/* Work whose garbage collections the Go test counts. */
#include "check.h"

/* If each round allocated as little as 16 bytes, the collector would have to run. */
static void small_calls(void) {
    store_t store = open_store();
    char buffer[8];
    uint64_t length;
    int32_t exists;
    OK(mcas_put(store.pool, TEXT("k"), TEXT("v"), 0));
    for (int i = 0; i < 250000; i++) {
        mcas_item_t one = item("k", buffer, sizeof buffer);
        CHECK(holds(store.pool, "k", "v"));
        OK(mcas_put(store.pool, TEXT("k"), TEXT("v"), 0));
        OK(mcas_get_direct(store.pool, TEXT("k"), buffer, sizeof buffer, &length));
        OK(mcas_exists(store.pool, TEXT("k"), &exists));
        OK(mcas_get_direct_many(store.pool, &one, 1));
        EXPECT(MCAS_E_KEY_NOT_FOUND,
               mcas_get_into(store.pool, TEXT("none"), buffer, sizeof buffer, &length));
    }
}

static void collect(void) { make_garbage(open_store().pool); }

static void in_a_child(void) { CHECK(fate(start_child(collect)) == 0); }

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(small_calls), CASE(in_a_child)};
    return run_case(argc, argv, cases, COUNT(cases));
}
