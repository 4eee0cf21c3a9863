/*
 * Creates and resets whose replies are lost, against each other, deletes and maintenance.
 * The rule is 18 of docs/internals/protocol.md.
 *
 * once      No call starts more than one timeline.
 * truthful  A call that reports success has started one.
 *
 * One name. Two calls reset it and one creates it, each with up to three tries. Every reply is
 * lost, so a call learns what became of its CAS only from a later read.
 *
 * Each NO_* switch removes one rule. See check.sh.
 */

#define CALLS 3
#define TRIES 3
#define NONE 0

/* Timelines are numbered from 1, in the order of their creation. */
byte born[10];
byte former[10]; /* the one that its reset ended */
byte count = 1;

/* The record. */
byte rev = 1;
byte present = 1; /* NONE: a tombstone */
byte branch = 1;  /* its id, which survives a reset */
byte kept_from;   /* 0: no former timeline is kept */

byte started[CALLS];

hidden byte once, truthful, witness;

#define KEEPS(t) (t != NONE && kept_from && kept_from <= born[t])

inline publish() {
	count++; rev++; mine = count; born[mine] = rev; former[mine] = present; present = mine;
	started[me]++; once = started[me] == 1; assert(once)
}

inline succeed() {
	truthful = started[me] == 1; assert(truthful)
}

proctype reset(byte me)
{
	byte tries, birth, id, mine, t;
	bool was_next; /* the record that was read back is the very next version */

	do
	:: d_step { tries < TRIES && present != NONE -> tries++; birth = rev + 1; id = branch }
		d_step {
			if
			:: rev + 1 == birth -> kept_from = (kept_from -> kept_from : born[present]); publish()
			:: else
			fi
		}
		d_step { t = (branch == id -> present : NONE); was_next = (rev == birth) }
#ifndef NO_LOOK_BACK
		/* A pin is read for each step, and maintenance may forget the past in between. */
		do
		:: d_step { t != NONE && born[t] > birth -> t = (KEEPS(former[t]) -> former[t] : NONE) }
		:: t == NONE || born[t] <= birth -> break
		od;
#endif
		if
		:: t != NONE && t == mine ->
			succeed();
#if WITNESS == 1 /* it finds its timeline behind a later one */
			witness = present == mine || present == NONE; assert(witness);
#endif
			break
#ifndef NO_RESET_UNKNOWN
		:: t == NONE && !was_next -> break /* outcome_unknown */
#endif
		:: else
		fi
	:: break
	od
}

proctype create(byte me)
{
	byte tries, birth, mine;

	do
	:: d_step { tries < TRIES && present == NONE -> tries++; birth = rev + 1 }
		d_step {
			if
			:: rev + 1 == birth -> publish(); branch = mine
			:: else
			fi
		}
		if
		:: d_step { present != NONE && branch == mine -> succeed() } break
#ifndef NO_CREATE_UNKNOWN
		:: (present == NONE || branch != mine) && rev > birth -> break /* already_exists, or outcome_unknown */
#endif
		:: else
		fi
	:: break
	od
}

proctype others()
{
	do
	/* A change of settings, a lease, or a stalled creation that is stopped. */
	:: d_step { rev < 8 -> rev++ }
	:: d_step { kept_from -> kept_from = 0; rev++ }
	:: d_step { present != NONE -> present = NONE; kept_from = 0; rev++ }
	od
}

init
{
	atomic { born[1] = 1; run reset(0); run reset(1); run create(2); run others() }
}
