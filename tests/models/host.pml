/*
 * A writer whose lease rides on its host's record, against a change of its branch's record and a takeover.
 * The rules are 21 to 26 of docs/internals/protocol.md.
 *
 * aware      A renewal that began after a change had landed extends no writer that has not seen the change.
 * exclusive  A lease that was watched to run out is taken only once its writer has stopped reading.
 * freed      A renewal that begins after a writer has ended does not keep its branch.
 * logged     Whoever takes the lease knows of all the log that the writer's last renewal could report.
 *
 * Time is counted in renewals. Each has a number, in the order in which they begin, and `expired` says up to which
 * number their TTL has passed. Any reply may be lost.
 *
 * Each NO_* switch removes one rule. See check.sh.
 */

#ifndef RENEWALS
#define RENEWALS 4
#endif
#define WRITES 3

byte begun = 1, expired;

/* The branch's record. */
byte rev;
bool taken, shared;
byte writes;      /* the lease's `renewals` */
byte own = 1;     /* the renewal that it shows while it is not shared */
byte logged_to;

/* The host's record. */
byte host_rev, host_renewal;
bool revoked, listed;
byte notice;      /* 0, or one more than the `writes` of the record that someone means to change */
bool host_logged;

/* The host's memory. */
byte last, noticed;
bool over, dropped;

/* The writer's memory. */
byte valid = 1, known_writes;
bool member, known_shared, ended, appended;

/* What only the checks know. */
byte changed_at;  /* 0, or the last renewal that had begun when a change landed that the writer has not seen */
bool reported;

hidden byte aware, exclusive, freed, logged, witness;

#define READS (!ended && valid > expired)

proctype clock()
{
	do
	:: d_step { expired < begun -> expired++ }
	od
}

proctype host()
{
	byte mine, known_rev;
	bool lists, had_ended, log;

	do
	:: d_step {
		!over && begun < RENEWALS -> begun++; mine = begun; log = appended; had_ended = member && !READS;
#if defined(NO_WAIT_FOR_END)
		lists = member
#elif !defined(NO_LIST_ENDED)
		dropped = dropped || had_ended; lists = dropped
#endif
	}
		do
		:: d_step { known_rev == host_rev ->
			host_rev++; host_renewal = mine; notice = 0; revoked = false; listed = lists; host_logged = log;
			freed = listed || !had_ended; assert(freed)
		}
			if
			:: d_step { known_rev++; last = mine; reported = log }
			:: skip
			fi;
			break
		:: d_step { known_rev != host_rev ->
			known_rev = host_rev;
#ifndef NO_KEEP_NOTICE
			noticed = (notice > noticed -> notice : noticed);
#endif
#ifndef NO_REVOKED_IS_FINAL
			over = revoked
#endif
		}
			if
			:: over -> break
			:: else
			fi
		od
	od
}

inline extend(to) {
	if
	:: READS && to > valid -> valid = to; aware = !changed_at || to <= changed_at; assert(aware)
	:: else
	fi
}

/* The writer's CAS. It reads the record again if it has changed, so it sees every change. */
inline write(is_shared, renewal) {
	if
	:: taken -> ended = true
	:: else -> rev++; writes++; shared = is_shared; own = renewal; changed_at = 0
	fi
}

proctype writer()
{
	byte mine;
	bool must_write;

	do
	:: d_step { READS && !appended -> appended = true }
	:: d_step { READS -> ended = true }
	/* A heartbeat through the host. The first one joins it. */
	:: d_step { READS && !over && !dropped && last > valid && (member || last > expired) && writes < WRITES ->
		member = true; mine = last; must_write = !known_shared || noticed > known_writes
	}
		if
#ifdef NO_ANSWER_BY_CAS
		:: d_step { must_write && known_shared -> ended = ended || taken; changed_at = 0; noticed = 0 }
		:: must_write && !known_shared ->
#else
		:: must_write ->
#endif
			d_step { write(true, 0) }
			if
			:: d_step { known_writes = writes; known_shared = true }
			:: mine = 0
			fi
		:: !must_write
		fi;
		d_step { extend(mine) }
	/* A renewal of its own, before it joins or once the host's record is revoked. */
	:: d_step { READS && (!member || over) && begun < RENEWALS && writes < WRITES -> begun++; mine = begun }
		d_step { write(false, mine) }
		if
		:: d_step { known_writes = writes; known_shared = false; extend(mine) }
		:: skip
		fi
	/* A publication. */
	:: d_step { READS && known_shared && !over && begun < RENEWALS && writes < WRITES -> begun++; mine = begun }
		d_step { write(true, 0) }
		if
		:: d_step {
			known_writes = writes;
#ifdef NO_HOST_DEADLINE
			extend(mine)
#endif
		}
		:: skip
		fi
	od
}

/* A change of settings, or the seizure that begins a delete or a reset. */
proctype changer()
{
	byte tries, seen_rev, seen_writes;
	bool seen_shared;

	do
	:: d_step { tries < 2 && !taken -> tries++; seen_rev = rev; seen_writes = writes; seen_shared = shared }
#ifndef NO_NOTICE_FIRST
		d_step {
			if
#ifdef NO_NEW_NOTICE
			:: seen_shared && !revoked && tries == 1 ->
#else
			:: seen_shared && !revoked ->
#endif
				host_rev++; notice = (notice > seen_writes -> notice : seen_writes + 1)
			:: else
			fi
		}
#endif
		if
		:: atomic { rev == seen_rev ->
			rev++; changed_at = (changed_at -> changed_at : begun);
#if WITNESS == 1 /* the writer's answer to a notice beat the change, which then landed after a second notice */
			witness = tries == 1 || !noticed || !shared; assert(witness);
#endif
			if
			:: taken = true
			:: skip
			fi
		}
#ifdef NO_NOTICE_FIRST
			d_step { host_rev++; notice = writes + 1 }
#endif
			break
		:: rev != seen_rev
		fi
	od
}

/* A wake on another host, which has watched the lease for a TTL. With SKEW its clock is wrong, and it does not wait. */
proctype taker()
{
	byte seen_rev, seen_host_rev, seen;
	bool seen_shared, is_free, log;

	d_step { !taken -> seen_rev = rev; seen_shared = shared; seen = own }
	if
	:: seen_shared ->
		d_step { seen_host_rev = host_rev; seen = host_renewal; is_free = revoked || listed; log = host_logged }
	:: else
	fi;
#ifndef SKEW
	is_free || seen <= expired;
#endif
#ifndef NO_REVOKE
	if
#ifdef NO_REVOKE_BY_CAS
	:: d_step { seen_shared && !is_free -> host_rev++; revoked = true }
#else
	:: d_step { seen_shared && !is_free && host_rev == seen_host_rev -> host_rev++; revoked = true }
#endif
	:: !seen_shared || is_free
	fi;
#endif
	d_step { rev == seen_rev ->
		rev++; taken = true;
#ifndef NO_FOLD
		logged_to = log;
#endif
#ifdef SKEW
		changed_at = (changed_at -> changed_at : begun);
#else
		exclusive = !READS; assert(exclusive);
#endif
		logged = !seen_shared || !revoked || listed || logged_to >= reported; assert(logged);
#if WITNESS == 2 /* a branch is taken from a host that lives on */
		witness = !listed || revoked; assert(witness)
#endif
	}
}

init
{
	atomic { run clock(); run host(); run writer(); run changer(); run taker() }
}
