/* A server with TLS and identities. abi/tests/credentials_test.go provides it and the files. */
#include "check.h"

#define TOKEN "the-token-of-the-owner"
#define GIVEN(...) (&(mcas_credentials_t){.struct_size = sizeof(mcas_credentials_t), __VA_ARGS__})

static mcas_client_t client;

static mcas_status_t connect_with(const mcas_credentials_t *credentials) {
    mcas_connect_options_t options = {.struct_size = sizeof options, .credentials = credentials};
    return mcas_connect(address, &options, &client);
}

static void be_the_owner(void) {
    CHECK(setenv("MCAS_TOKEN", TOKEN, 1) == 0 && setenv("MCAS_TLS_CA", "ca.pem", 1) == 0);
}

static void rights_and_quota(void) {
    mcas_pool_t pool;
    OK(connect_with(GIVEN(.token = TOKEN, .ca_file = "ca.pem")));
    OK(mcas_create_pool(client, TEXT("test"), 32 * MIB, 0, 0, &pool));
    OK(mcas_put(pool, TEXT("k"), TEXT("v"), 0));
    EXPECT(MCAS_E_QUOTA_EXCEEDED, mcas_create_pool(client, TEXT("more"), 32 * MIB, 0, 0, &pool));

    OK(connect_with(
        GIVEN(.ca_file = "ca.pem", .cert_file = "reader.pem", .key_file = "reader.key")));
    OK(mcas_open_pool(client, TEXT("test"), 0, &pool));
    CHECK(holds(pool, "k", "v"));
    EXPECT(MCAS_E_PERMISSION_DENIED, mcas_put(pool, TEXT("k"), TEXT("w"), 0));
    SAYS("write right");
}

static void given_ones_replace_the_environment(void) {
    be_the_owner();
    OK(connect_with(GIVEN(.token_file = "token", .ca_file = "ca.pem", .server_name = "localhost")));
    EXPECT(MCAS_E_UNAUTHENTICATED,
           connect_with(GIVEN(.token = "a-wrong-one", .ca_file = "ca.pem")));
    CHECK(strstr(mcas_last_error(), "a-wrong-one") == NULL);
    EXPECT(MCAS_E_UNAUTHENTICATED, connect_with(GIVEN(.ca_file = "ca.pem")));
    SAYS("needs a token");
    EXPECT(MCAS_E_UNAUTHENTICATED, connect_with(GIVEN(.token = TOKEN)));
    SAYS("requires TLS");
    EXPECT(MCAS_E_UNAUTHENTICATED, connect_with(GIVEN(.token = TOKEN, .tls = 1)));
    SAYS("unknown authority");
    EXPECT(MCAS_E_UNAUTHENTICATED,
           connect_with(GIVEN(.ca_file = "ca.pem", .server_name = "other")));
    SAYS("not other");
    EXPECT(MCAS_E_INVALID, connect_with(GIVEN(.token_file = "absent")));
    SAYS("token file");
}

static void the_environment_is_read_at_each_call(void) {
    EXPECT(MCAS_E_UNAUTHENTICATED, mcas_connect(address, NULL, &client));
    be_the_owner();
    OK(mcas_connect(address, NULL, &client));
    OK(connect_with(NULL));

    mcas_credentials_t *kept;
    OK(mcas_credentials_from_environment(&kept));
    CHECK(strcmp(kept->token, TOKEN) == 0 && strcmp(kept->cert_file, "") == 0);
    CHECK(unsetenv("MCAS_TOKEN") == 0);
    EXPECT(MCAS_E_UNAUTHENTICATED, connect_with(NULL));
    OK(connect_with(kept));
    mcas_free_memory(kept);
    EXPECT(MCAS_E_INVALID, mcas_credentials_from_environment(NULL));
}

static void struct_sizes(void) {
    struct {
        mcas_credentials_t known;
        uint64_t newer;
    } grown = {{.token = TOKEN, .ca_file = "ca.pem"}, 0};
    EXPECT(MCAS_E_INVALID, connect_with(&grown.known));
    SAYS("sizeof(mcas_credentials_t)");
    grown.known.struct_size = sizeof grown;
    OK(connect_with(&grown.known));
    grown.newer = 1;
    EXPECT(MCAS_E_VERSION_MISMATCH, connect_with(&grown.known));
}

static void write_as_the_owner(void) {
    be_the_owner();
    store_t store = open_store();
    unsigned char *value = pattern(MIB);
    void *copy;
    uint64_t length;
    OK(mcas_put(store.pool, TEXT("large"), value, MIB, 0));
    OK(mcas_get(store.pool, TEXT("large"), &copy, &length));
    CHECK(length == MIB && memcmp(copy, value, MIB) == 0);
    mcas_free_memory(copy);
    free(value);
    close_store(store);
}

static void tls_in_a_child(void) {
    mcas_pool_t pool;
    uint64_t count;
    OK(connect_with(GIVEN(.token = TOKEN, .ca_file = "ca.pem")));
    CHECK(fate(start_child(write_as_the_owner)) == 0);
    OK(mcas_open_pool(client, TEXT("test"), 0, &pool));
    OK(mcas_count(pool, &count));
    CHECK(count == 1);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(rights_and_quota), CASE(given_ones_replace_the_environment),
                            CASE(the_environment_is_read_at_each_call), CASE(struct_sizes),
                            CASE(tls_in_a_child)};
    return run_case(argc, argv, cases, COUNT(cases));
}
