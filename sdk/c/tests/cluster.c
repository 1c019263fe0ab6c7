/* The description of a cluster. */
#include "check.h"

/* The address is the one shard of node "a", which is alone in the group "store". */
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

static int is_settled(mcas_client_t client, mcas_cluster_info_t **info) {
    mcas_free_memory(*info);
    OK(mcas_get_cluster_info(client, info));
    return (*info)->partition_count == 2 && (*info)->partitions[0]->backup_count == 1 &&
           (*info)->partitions[1]->backup_count == 1;
}

/* The address lists two nodes, which have a pool whose partitions, replicas and min_replicas are
 * each 2. */
static void partitions_are_described(void) {
    mcas_client_t client;
    mcas_cluster_info_t *info = NULL;
    OK(mcas_connect(address, NULL, &client));
    EVENTUALLY(is_settled(client, &info));
    for (uint64_t i = 0; i < 2; i++) {
        const mcas_partition_info_t *one = info->partitions[i];
        CHECK(one->struct_size == sizeof *one && one->index == i && one->epoch > 0);
        CHECK(one->pool.length == 3 && memcmp(one->pool.data, "a\0b", 3) == 0);
        CHECK(*one->primary != '\0' && strstr(address, one->primary) != NULL);
        CHECK(*one->backups[0] != '\0' && strstr(address, one->backups[0]) != NULL);
        CHECK(strcmp(one->primary, one->backups[0]) != 0 && one->joining_count == 0);
    }
    mcas_free_memory(info);

    mcas_pool_options_t options = {.struct_size = sizeof options, .replicas = 3, .min_replicas = 3};
    mcas_pool_t pool;
    mcas_pool_info_t *described;
    EXPECT(MCAS_E_INVALID, mcas_create_pool_with(client, "a\0b", 3, 1, 0, 0, &options, &pool));
    SAYS("created with min_replicas 2");
    OK(mcas_open_pool(client, "a\0b", 3, 0, &pool));
    OK(mcas_get_pool_info(pool, &described));
    CHECK(described->min_replicas == 2 && described->damaged == 0);
    mcas_free_memory(described);
    OK(mcas_close_pool(pool));
    OK(mcas_disconnect(client));
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(a_node_is_described), CASE(partitions_are_described)};
    return run_case(argc, argv, cases, COUNT(cases));
}
