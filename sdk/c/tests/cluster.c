/* The address is the one shard of node "a", which is alone in the group "store". */
#include "check.h"

static void a_node_is_described(void) {
    mcas_client_t client;
    mcas_cluster_info_t *info;
    OK(mcas_connect(address, NULL, &client));
    EXPECT(MCAS_E_INVALID, mcas_get_cluster_info(client, NULL));
    OK(mcas_get_cluster_info(client, &info));
    OK(mcas_disconnect(client));
    CHECK(info->struct_size == sizeof *info && strcmp(info->group, "store") == 0);
    CHECK(info->node_count == 1 && info->partition_count == 0);

    const mcas_node_info_t *node = info->nodes[0];
    CHECK(node->struct_size == sizeof *node && strcmp(node->name, "a") == 0);
    CHECK(strcmp(node->state, "alive") == 0 && strstr(node->address, "127.0.0.1:") != NULL);
    CHECK(node->shard_count == 1 && strcmp(node->shards[0], address) == 0);
    mcas_free_memory(info);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(a_node_is_described)};
    return run_case(argc, argv, cases, COUNT(cases));
}
