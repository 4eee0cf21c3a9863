// The controller's plain settings, one row each. The library and the binary both include this file.
//
//     /// The help text
//     /// More for the setter's docs, if there is more.
//     key: Type = default, VALUE_NAME(parser), Tag => options.field;
//
// - The library (`mod.rs`, beside this file) makes a row's setter on `ControllerBuilder`, and copies the value to each
//   `options.field`. The builder itself reads a setting that names none.
// - The binary (`bin/dormouse/settings/`) makes the row's TOML key, flag, variable and help. It has the parsers and tags.
// - A setting with no default is an `Option`, and is copied only if it is set.
// - A test checks that the manual's table of settings has each key, with its default.
controller_settings! {
    /// How many worker processes or Pods wait, started, for a wake
    spare_workers: usize = 2, COUNT(count_or_zero);

    /// Act as the reconciler without taking its lease
    /// That saves the lease's requests. If there are other replicas after all, they only repeat this one's work.
    /// On `memory://` it is always on.
    single_replica: bool = ReconcilerOptions::default().single_replica, BOOL(boolean) => reconciler.single_replica;

    /// How much to cache on disk
    /// It is in bytes, and applies to [`cache_dir`](Self::cache_dir).
    cache_size: u64 = StoreOptions::default().cache_size, SIZE(size), Gateway => store.cache_size;

    /// The memory for caches and for all tenants' SQLite work [default: 3/4 of the cgroup's limit, or half of the machine]
    /// It is in bytes. Each branch may use half of its profile's memory, and each database half of the budget.
    memory_budget: u64, SIZE(size), Gateway;

    /// The space for all tenants' temporary files [default: half of what is free in TMPDIR]
    /// It is in bytes. Each branch may use about three times its `max_size`, and each database 3/4 of the budget.
    temp_budget: u64, SIZE(size), Gateway;

    /// How much to cache in memory
    /// It is in bytes, for all branches together. The default shrinks to a quarter of a small
    /// [`memory_budget`](Self::memory_budget).
    memory_cache_size: u64 = StoreOptions::default().memory_cache_size, SIZE(size), Gateway => store.memory_cache_size;

    /// How long a branch with no work stays awake
    /// A hold, such as an [`InstanceHandle`](crate::InstanceHandle), counts as work.
    idle_timeout: Duration = SupervisorOptions::IDLE_TIMEOUT, DURATION(duration) => supervisor.idle_timeout;

    /// How long a wake may take
    /// The time counts from when the wake has its turn.
    warm_deadline: Duration = SupervisorOptions::WARM_DEADLINE, DURATION(timeout) => supervisor.warm_deadline;

    /// How long a stop waits for open transactions
    /// It waits as long for holds.
    drain_deadline: Duration = Timing::default().drain_deadline(), DURATION(duration), Gateway;

    /// How long a writer's lease lasts if it is not renewed
    lease_ttl: Duration = Timing::default().lease_ttl(), DURATION(timeout), Gateway;

    /// How often a lease is renewed [default: a quarter of lease_ttl]
    /// It must be below a third of `lease_ttl`.
    heartbeat_interval: Duration, DURATION(timeout);

    /// How many branches may wake at once [default: 64 for each CPU, or 8 with workers]
    max_concurrent_warms: usize, COUNT(count) => supervisor.max_concurrent_warms;

    /// How many branches may be awake on this host [default: no limit]
    /// At that many, a start stops the branch that has been idle longest, or waits until one is idle.
    max_instances: usize, COUNT(count) => supervisor.max_instances;

    /// How many of each database's most recently used branches outlive idle_timeout
    warm_pool_size: usize = 0, COUNT(count_or_zero) => supervisor.warm_pool_size;

    /// How long a handoff may keep new requests waiting before it backs out
    /// They wait for the requests that are under way.
    freeze_deadline: Duration = WriterOptions::FREEZE_DEADLINE, DURATION(timeout) => writers.freeze_deadline;

    /// How long the autoscaler leaves a branch be after a handoff
    scale_cooldown: Duration = SupervisorOptions::SCALE_COOLDOWN, DURATION(duration) => supervisor.scale_cooldown;

    /// How long a smaller profile must have been enough before the autoscaler chooses it
    scale_down_delay: Duration = SupervisorOptions::SCALE_DOWN_DELAY, DURATION(duration) => supervisor.scale_down_delay;

    /// How far back a branch can be made or reset
    /// Zero keeps only what branches need.
    history_retention: Duration = StoreOptions::default().history_retention, DURATION(duration)
        => store.history_retention;

    /// How often the reconciler repairs, and sweeps for garbage and expired branches
    reconcile_interval: Duration = ReconcilerOptions::default().interval, DURATION(timeout) => reconciler.interval;

    /// How long the reconciler's lease lasts if it is not renewed
    reconciler_lease_ttl: Duration = ReconcilerOptions::default().lease_ttl, DURATION(timeout) => reconciler.lease_ttl;

    /// How long something must look orphaned before it is removed
    orphan_grace: Duration = ReconcilerOptions::default().orphan_grace, DURATION(duration) => reconciler.orphan_grace;
}
