/* The tuned numbers of the loops, each with its reason. A loss's or a design's own stand with it. */

/* Rounding */
/* The share of a sum within which a fall cannot be told from a rise. */
#define ROUNDING 4e-15
/* A jump must gain this share of its square, so that rounding cannot break a tie both ways. A scan asks
   for ten times as much, so that whatever a descent leaves passes it. */
#define JUMP_MARGIN 1e-10
/* An eigenvalue of a matrix of cosines below which the rounding of long sums may have spoilt it. */
#define BLURRED 1e-12
/* Violators within this share of each other tie, so that rounding does not choose among duplicate columns. */
#define TIE 4e-6
/* Keeps a factor whole where columns are duplicates, or outnumber the rows. */
#define RIDGE 1e-13
/* The working set is solved to this share of the tolerance, so that the scan's own rounding passes it. */
#define ACCURACY 0.1
/* A convex fit's F must be proved within this many times `tol` of its minimum. The bound is of first
   order, so the true gap is nearer its square. */
#define GAP_PER_TOL 1e3

/* Coordinate descent and Newton's steps on the quadratic model */
/* Each round steps a block at most once, so that scans are a bounded number of steps apart. */
#define MOST_ROUNDS 400
#define MOST_CG_STEPS 40
/* Multiplications that a Cholesky factor may cost before conjugate gradients have cost as much. */
#define FREE_FACTOR 1e7
#define LARGEST_FACTOR 2000

/* Prox-Newton */
#define MOST_STEPS 500
/* A product with one vector costs this much more than one with many, for each multiplication. */
#define BY_VECTOR 8.0
/* Evaluating a loss costs as much as this many multiplications a row. */
#define BY_LOSS 300.0
/* Runners-up that become active beside the violators, since a few entries usually draw in others. */
#define SPARE 8
/* Shares of its threshold that a gradient must reach for its block to become active, and to stay so. An
   idle block that is kept costs every step, and has already failed to enter. */
#define RUNNER_UP_SCORE 0.5
#define STAYING_SCORE 0.8
/* A step is slow if it leaves more than this share of the largest move; a fresh Hessian leaves less. */
#define SLOW_STEP 0.03
/* Steps taken to be lost to a stale Hessian, for each step of its age that makes no progress. Parts are slow
   however fresh they are, so little of that is put down to their age. */
#define LOST_STEPS 9.0
#define LOST_STEPS_IN_PARTS 0.5
/* A Hessian that costs more steps than this is renewed only after two slow steps in a row. */
#define DEAR_HESSIAN 5.0
/* Variables beyond which tasks that share their blocks make do with one Gram matrix between them. */
#define SHARED_FROM 300
/* Multiplications beyond which a Hessian that only proposes steps is made roughly. */
#define ROUGH_FROM 1e8
/* Variables in each part, where the whole Hessian exceeds the budget. */
#define LARGEST_PART 512
/* A loss may fall for ever, so z at most doubles in a step, plus this many radii. */
#define STRIDE 30.0

/* The search for lower minima */
/* The cosine between a column of the support and its nearest other, above which other starts pay. */
#define COHERENT 0.4
#define COLLINEAR 0.97
/* The support's share of the rows above which they pay, however the columns lie. */
#define CROWDED 0.25
/* The same for k·log(q/k), with k of q blocks in the support. From about a half, many supports fit alike. */
#define AMBIGUOUS 0.6
/* Multiplications for one round of swaps, up to which other starts are tried; and any search at all. */
#define STARTS_BUDGET 1e8
#define SWAPS_BUDGET 2e9
/* Multiplications for pricing the working set, beyond which only its largest gradients are priced. */
#define PRICING_BUDGET 3e8
/* Multiplications for one round of detours. It covers problems that could be enumerated, and few others. */
#define DETOURS_BUDGET 5e7
/* Up to this they take about a millisecond, and a path under L0 has them at every lambda. */
#define FREE_DETOURS 1e6
#define MOST_DETOUR_ROUNDS 3
/* Replacements for each block of the support that become active. */
#define RIVALS 4
/* Moves that may fail in one round. */
#define FAILURES 3
/* Rounds of moves from one point. */
#define MOST_TURNS 30
#define SHAKES 96
/* A bundle has a column for so many rows, which gives an unrelated column a cosine of about a tenth. */
#define ROWS_A_BUNDLED_COLUMN 100
/* A look-alike's cosine is so many times that of an unrelated column. */
#define SIGNIFICANT 5.0
/* A rival that would make up this share of what it replaces is worth another search. */
#define PROMISING 0.9
/* Columns of a large support that are refitted together. */
#define NEIGHBOURHOOD 64
/* Along a path they are searched again once it has grown so much, so that the last search costs the most. */
#define REGROWTH 1.5

/* Scans */
/* Rows from which rounded vectors pay, where a design can use them. */
#define SCREENED_ROWS 2048

/* Continuation */

/* The stiffness that holds a fixed sum, over a typical column's curvature. Each move of the multiplier then
   gains three digits, and the Hessian loses as many. */
#define STIFFNESS 1e3
/* Where a move of the multiplier gains less than one digit, the stiffness grows so many times. */
#define STIFFENING 30.0
/* Moves of the multiplier, after which a working set is taken to be unable to make up the sum. */
#define MOST_MULTIPLIER_MOVES 16
/* A stage on the way is solved to this share of a typical entering move. */
#define ROUGHLY 0.01
/* Once so many of the weakest candidates have entered, so would some that were left out. */
#define EXHAUSTED 6
/* Then only one value of lambda in so many is tried, to show the next scan what is missing. */
#define SCOUTING_STRIDE 4

/* Homing in on a target. Distances are in log lambda. */
/* A convex fit meets its noise level to six digits. */
#define CONVEX_RESOLUTION 1e-6
/* Each trial of a nonconvex fit takes a search, and its minimum is uncertain by more than this. */
#define NONCONVEX_RESOLUTION 0.01
/* Under a cap, lambda only sets the shrinkage. Rough descents stop here too, since the search moves the
   crossing. */
#define CAP_RESOLUTION 0.2
/* About a stage, beyond which a nonconvex fit lets in too much at once. */
#define LONGEST_STEP 1.0
#define MOST_TRIALS 120
