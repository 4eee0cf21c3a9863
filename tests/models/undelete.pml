/*
 * A delete that is kept, against undelete, purge, GC, and a new branch of the same name.
 * The rules are 27 to 30 of docs/internals/protocol.md.
 *
 * safe   The data of a live branch exists. So do the data and the copy of one that the record lists as deleted.
 * kept   A deleted branch leaves the record only by an undelete or a purge.
 * asked  Only a branch that was marked is replaced by a tombstone.
 *
 * One name. Its first branch has timeline 1 and some data, and a later branch has timeline 2. Two processes finish
 * the delete, and any of them may pause for ever between two steps.
 *
 * Each NO_* switch removes one rule. See check.sh.
 */

#define NONE 0
#define MAX_REV 7

/* The record. */
byte rev = 1;
byte timeline = 1; /* NONE: a tombstone */
byte id = 1;
bool deleting;
byte listed; /* the revision of the copy that it lists as deleted, or 0 */

bool data = true;
bool copy[MAX_REV + 1];
bool is_owed; /* the delete has been promised to be kept */

hidden byte safe, kept, asked, witness;

inline check() {
	safe = (timeline != 1 || data) && (!listed || (data && copy[listed])); assert(safe);
	kept = !is_owed || listed; assert(kept)
}

proctype finisher()
{
	byte its_id, seen;

	d_step { deleting -> its_id = id }
	do
	:: d_step { timeline != NONE && id == its_id && rev < MAX_REV -> seen = rev }
#ifndef NO_COPY_FIRST
		copy[seen] = true;
#endif
		d_step {
			if
			:: rev == seen ->
				asked = deleting; assert(asked);
				rev++; timeline = NONE; deleting = false; listed = seen; is_owed = true; check()
			:: else
			fi
		}
#ifdef NO_COPY_FIRST
		copy[seen] = true;
#endif
	:: break
	od
}

proctype undelete()
{
	byte seen, its_copy;

	d_step { timeline == NONE && listed -> seen = rev; its_copy = listed }
	copy[its_copy];
	d_step {
		if
#ifdef NO_UNDELETE_CAS
		:: timeline == NONE && rev < MAX_REV ->
#else
		:: rev == seen && rev < MAX_REV ->
#endif
			rev++; timeline = 1; listed = 0; is_owed = false;
#ifndef NO_NEW_ID
			id = 3;
#endif
			check();
#if WITNESS == 1 /* it comes back after another branch has had its name */
			witness = rev < 6; assert(witness)
#endif
		:: else
		fi
	}
}

proctype gc()
{
	byte seen, its_copy, r;
	bool is_garbage;

	d_step { seen = rev; its_copy = listed; is_garbage = timeline != 1 }
#ifndef NO_KEEP_LISTED
	d_step {
		if
		:: its_copy && copy[its_copy] -> is_garbage = false
#ifndef NO_LOOK_AGAIN
		/* The copy is gone, so the record has changed, and only a fresh read can judge. */
		:: its_copy && !copy[its_copy] -> is_garbage = false
#endif
		:: else
		fi
	}
#endif
	d_step { data = data && !is_garbage; check() }
	d_step {
		for (r : 1 .. MAX_REV) {
#ifdef NO_PENDING_COPY
			copy[r] = copy[r] && (r == its_copy || r > seen)
#else
			copy[r] = copy[r] && (r == its_copy || r >= seen)
#endif
		}
		check()
	}
}

proctype others()
{
	do
	:: d_step { timeline == 1 && id == 1 && !deleting && rev < MAX_REV -> rev++; deleting = true }
	/* A purge. */
	:: d_step { listed && rev < MAX_REV -> rev++; listed = 0; is_owed = false }
	/* A new branch, and its expiry. */
	:: d_step {
		timeline == NONE && rev < MAX_REV -> rev++; timeline = 2; id = 2;
#ifdef NO_CARRY_LIST
		listed = 0;
#endif
		check()
	}
	:: d_step { timeline == 2 && rev < MAX_REV -> rev++; timeline = NONE }
	od
}

init
{
	atomic { run finisher(); run finisher(); run undelete(); run gc(); run gc(); run others() }
}
