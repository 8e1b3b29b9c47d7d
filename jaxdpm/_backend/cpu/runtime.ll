; The handlers that XLA calls, and the threads of one call. See runtime.py.
; The XLA types mirror xla/ffi/api/c_api.h at version 0.3; each begins with its size and a link.

%Version = type { i64, ptr, i32, i32 }
%Api = type { i64, ptr, %Version, ptr, [16 x ptr] }
%Buffers = type { i64, ptr, i64, ptr, ptr }
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr }
%Frame = type { i64, ptr, ptr, ptr, i32, %Buffers, %Buffers, %Attributes, ptr }
%Buffer = type { i64, ptr, i32, ptr }
%Metadata = type { i64, %Version, i32, i64 }
%Arguments = type { i64, ptr, i64, i64, i64, i64 }  ; of any API function; each field takes a word

%Program = type { ptr, i64, ptr, i64, i64, i64, i64, i64 }  ; as `_Record`
%Queue = type { i64, i64, i64 }  ; as `Claims`
; It opens the scratch buffer: its own queue, the queue in use, the program, the API, the future,
; the first arena, threads begun, threads not yet ended, and the addresses of the buffers.
%Call = type { %Queue, ptr, ptr, ptr, ptr, ptr, i64, i64, [0 x ptr] }

@jaxdpm_programs = global ptr null
@jaxdpm_interrupts = global i64 0
@jaxdpm_type_id = global i64 0
@jaxdpm_type_info = global { i64, ptr, ptr } { i64 24, ptr null, ptr @release }
@unknown = private constant [84 x i8] c"jaxdpm's native code is not in this process; serialize programs with JAXDPM_PLAIN=1\00"
@interrupted = private constant [30 x i8] c"the solve was ended by Ctrl-C\00"

; Calls function `number` of the API with up to four words. `out` gets the first word back.
define private ptr @api(ptr %api, i64 %number, i64 %size, i64 %a, i64 %b, i64 %c, i64 %d, ptr %out) {
  %block = alloca %Arguments
  %with.size = insertvalue %Arguments zeroinitializer, i64 %size, 0
  %with.a = insertvalue %Arguments %with.size, i64 %a, 2
  %with.b = insertvalue %Arguments %with.a, i64 %b, 3
  %with.c = insertvalue %Arguments %with.b, i64 %c, 4
  %with.d = insertvalue %Arguments %with.c, i64 %d, 5
  store %Arguments %with.d, ptr %block
  %slot = getelementptr %Api, ptr %api, i64 0, i32 4, i64 %number
  %function = load ptr, ptr %slot
  %error = call ptr %function(ptr %block)
  %first = getelementptr %Arguments, ptr %block, i64 0, i32 2
  %word = load i64, ptr %first
  store i64 %word, ptr %out
  ret ptr %error
}

; The next job's number, or -1. The host may lower the count at any time. If there are `flags`,
; it passes over the jobs whose flags are 0.
define i64 @jaxdpm_claim(ptr %queue, ptr %flags) {
entry:
  %count.at = getelementptr %Queue, ptr %queue, i64 0, i32 1
  br label %try
try:
  %job = load atomic i64, ptr %queue monotonic, align 8
  %count = load atomic i64, ptr %count.at monotonic, align 8
  %left = icmp slt i64 %job, %count
  br i1 %left, label %take, label %none
take:
  %after = add i64 %job, 1
  %swap = cmpxchg ptr %queue, i64 %job, i64 %after monotonic monotonic
  %won = extractvalue { i64, i1 } %swap, 1
  br i1 %won, label %taken, label %try
taken:
  %takes.all = icmp eq ptr %flags, null
  br i1 %takes.all, label %done, label %look
look:
  %flag.at = getelementptr i8, ptr %flags, i64 %job
  %flag = load i8, ptr %flag.at
  %wanted = icmp ne i8 %flag, 0
  br i1 %wanted, label %done, label %try
done:
  ret i64 %job
none:
  ret i64 -1
}

; Whether there have been more interrupts than this call's queue sits out.
define i32 @jaxdpm_is_cancelled(ptr %queue) {
  %patience.at = getelementptr %Queue, ptr %queue, i64 0, i32 2
  %patience = load atomic i64, ptr %patience.at monotonic, align 8
  %interrupts = load atomic i64, ptr @jaxdpm_interrupts monotonic, align 8
  %over = icmp sgt i64 %interrupts, %patience
  %result = zext i1 %over to i32
  ret i32 %result
}

; When a handler is registered, XLA calls it once to ask for its version.
define private i1 @describe(ptr %frame, i64 %type) {
entry:
  %link.at = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %link = load ptr, ptr %link.at
  %linked = icmp ne ptr %link, null
  br i1 %linked, label %check, label %no
check:
  %kind.at = getelementptr i64, ptr %link, i64 1
  %kind = load i32, ptr %kind.at
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %answer, label %no
answer:
  %metadata.at = getelementptr i64, ptr %link, i64 3
  %metadata = load ptr, ptr %metadata.at
  %version = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
  store %Version { i64 24, ptr null, i32 0, i32 3 }, ptr %version
  %traits = getelementptr %Metadata, ptr %metadata, i64 0, i32 2
  store i32 0, ptr %traits
  %state = getelementptr %Metadata, ptr %metadata, i64 0, i32 3
  store i64 %type, ptr %state
  ret i1 true
no:
  ret i1 false
}

; The loaded program whose digest is the call's one attribute, or null.
define private ptr @find(ptr %frame) {
entry:
  %values.at = getelementptr %Frame, ptr %frame, i64 0, i32 7, i32 5
  %values = load ptr, ptr %values.at
  %scalar = load ptr, ptr %values
  %digest.at.at = getelementptr ptr, ptr %scalar, i64 1
  %digest.at = load ptr, ptr %digest.at.at
  %digest = load i64, ptr %digest.at
  br label %next
next:
  %link = phi ptr [ @jaxdpm_programs, %entry ], [ %program, %compare ]
  %program = load atomic ptr, ptr %link acquire, align 8
  %ended = icmp eq ptr %program, null
  br i1 %ended, label %done, label %compare
compare:
  %own.at = getelementptr %Program, ptr %program, i64 0, i32 1
  %own = load i64, ptr %own.at
  %same = icmp eq i64 %own, %digest
  br i1 %same, label %done, label %next
done:
  ret ptr %program
}

; XLA calls this when it builds an executable, and `release` when it destroys that.
define ptr @jaxdpm_instantiate(ptr %frame) {
entry:
  %ignored = alloca i64
  %type = load i64, ptr @jaxdpm_type_id
  %asked = call i1 @describe(ptr %frame, i64 %type)
  br i1 %asked, label %described, label %look
described:
  ret ptr null
look:
  %api.at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api.at
  %program = call ptr @find(ptr %frame)
  %missing = icmp eq ptr %program, null
  br i1 %missing, label %refuse, label %hold
refuse:  ; Error_Create, as NOT_FOUND
  %message = ptrtoint ptr @unknown to i64
  %error = call ptr @api(ptr %api, i64 0, i64 28, i64 %message, i64 5, i64 0, i64 0, ptr %ignored)
  ret ptr %error
hold:  ; State_Set
  %users = getelementptr %Program, ptr %program, i64 0, i32 3
  %before = atomicrmw add ptr %users, i64 1 acq_rel
  %context.at = getelementptr %Frame, ptr %frame, i64 0, i32 3
  %context = load i64, ptr %context.at
  %type.at = ptrtoint ptr @jaxdpm_type_id to i64
  %state = ptrtoint ptr %program to i64
  %result = call ptr @api(ptr %api, i64 7, i64 48, i64 %context, i64 0, i64 %type.at, i64 %state, ptr %ignored)
  ret ptr %result
}

define private void @release(ptr %program) {
  %users = getelementptr %Program, ptr %program, i64 0, i32 3
  %before = atomicrmw sub ptr %users, i64 1 acq_rel
  ret void
}

; One thread's part: it takes an arena and runs jobs. The last thread to end completes the call.
define private void @work(ptr %call) {
entry:
  %ignored = alloca i64
  %fields = load %Call, ptr %call
  %queue = extractvalue %Call %fields, 1
  %program.at = extractvalue %Call %fields, 2
  %arenas = extractvalue %Call %fields, 5
  %program = load %Program, ptr %program.at
  %run = extractvalue %Program %program, 2
  %bytes = extractvalue %Program %program, 6
  %begun.at = getelementptr %Call, ptr %call, i64 0, i32 6
  %number = atomicrmw add ptr %begun.at, i64 1 monotonic
  %offset = mul i64 %number, %bytes
  %arena = getelementptr i8, ptr %arenas, i64 %offset
  %buffers = getelementptr %Call, ptr %call, i64 0, i32 8
  call void %run(ptr %buffers, ptr %arena, ptr %queue)
  %running.at = getelementptr %Call, ptr %call, i64 0, i32 7
  %running = atomicrmw sub ptr %running.at, i64 1 acq_rel
  %last = icmp eq i64 %running, 1
  br i1 %last, label %complete, label %done
complete:
  %api = extractvalue %Call %fields, 3
  %future = extractvalue %Call %fields, 4
  %word = ptrtoint ptr %future to i64
  %cancelled = call i32 @jaxdpm_is_cancelled(ptr %queue)
  %ended.early = icmp ne i32 %cancelled, 0
  %is.own = icmp eq ptr %queue, %call
  %fails = and i1 %ended.early, %is.own
  br i1 %fails, label %fail, label %succeed
fail:  ; Error_Create, as CANCELLED, and Future_SetError. So no result of this call can be read
  %message = ptrtoint ptr @interrupted to i64
  %reason = call ptr @api(ptr %api, i64 0, i64 28, i64 %message, i64 1, i64 0, i64 0, ptr %ignored)
  %reason.word = ptrtoint ptr %reason to i64
  %set = call ptr @api(ptr %api, i64 15, i64 32, i64 %word, i64 %reason.word, i64 0, i64 0, ptr %ignored)
  br label %done
succeed:  ; Future_SetAvailable
  %error = call ptr @api(ptr %api, i64 14, i64 24, i64 %word, i64 0, i64 0, i64 0, ptr %ignored)
  br label %done
done:
  ret void
}

; Copies the addresses of the buffers in `list` to `table`, and returns the place after them.
define private ptr @addresses(ptr %list.at, ptr %table) {
entry:
  %list = load %Buffers, ptr %list.at
  %count = extractvalue %Buffers %list, 2
  %buffers = extractvalue %Buffers %list, 4
  br label %test
test:
  %k = phi i64 [ 0, %entry ], [ %after, %copy ]
  %place = getelementptr ptr, ptr %table, i64 %k
  %more = icmp slt i64 %k, %count
  br i1 %more, label %copy, label %done
copy:
  %buffer.at = getelementptr ptr, ptr %buffers, i64 %k
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %data.at
  store ptr %data, ptr %place
  %after = add i64 %k, 1
  br label %test
done:
  ret ptr %place
}

; The last result is the scratch buffer. The last operand holds the address of the host's queue, or
; 0. This thread never waits for the others: XLA waits for the future.
define ptr @jaxdpm_execute(ptr %frame) {
entry:
  %word.at = alloca i64
  %asked = call i1 @describe(ptr %frame, i64 0)
  br i1 %asked, label %done, label %prepare
prepare:
  %fields = load %Frame, ptr %frame
  %api = extractvalue %Frame %fields, 2
  %context = extractvalue %Frame %fields, 3
  %program.at = call ptr @find(ptr %frame)
  %program = load %Program, ptr %program.at
  %jobs = extractvalue %Program %program, 4
  %threads = extractvalue %Program %program, 5
  %inputs = extractvalue %Program %program, 7
  %result.count = extractvalue %Frame %fields, 6, 2
  %results = extractvalue %Frame %fields, 6, 4
  %last = sub i64 %result.count, 1
  %scratch.at = getelementptr ptr, ptr %results, i64 %last
  %scratch = load ptr, ptr %scratch.at
  %call.at = getelementptr %Buffer, ptr %scratch, i64 0, i32 3
  %call = load ptr, ptr %call.at
  %table = getelementptr %Call, ptr %call, i64 0, i32 8
  %operands.at = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %after.operands = call ptr @addresses(ptr %operands.at, ptr %table)
  %after.inputs = getelementptr ptr, ptr %table, i64 %inputs
  %queue.at = load ptr, ptr %after.inputs
  %theirs = load ptr, ptr %queue.at, align 4
  %hosted = icmp ne ptr %theirs, null
  %queue = select i1 %hosted, ptr %theirs, ptr %call
  %results.at = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %end = call ptr @addresses(ptr %results.at, ptr %after.inputs)
  %end.word = ptrtoint ptr %end to i64
  %past.word = or i64 %end.word, 63
  %arenas.word = add i64 %past.word, 1
  %arenas = inttoptr i64 %arenas.word to ptr
  ; Future_Create
  %created = call ptr @api(ptr %api, i64 13, i64 24, i64 0, i64 0, i64 0, i64 0, ptr %word.at)
  %future = load ptr, ptr %word.at
  %future.at = getelementptr %Frame, ptr %frame, i64 0, i32 8
  store ptr %future, ptr %future.at
  %with.jobs = insertvalue %Call zeroinitializer, i64 %jobs, 0, 1
  %interrupts = load atomic i64, ptr @jaxdpm_interrupts monotonic, align 8
  %with.patience = insertvalue %Call %with.jobs, i64 %interrupts, 0, 2
  %with.queue = insertvalue %Call %with.patience, ptr %queue, 1
  %with.program = insertvalue %Call %with.queue, ptr %program.at, 2
  %with.api = insertvalue %Call %with.program, ptr %api, 3
  %with.future = insertvalue %Call %with.api, ptr %future, 4
  %with.arenas = insertvalue %Call %with.future, ptr %arenas, 5
  %with.threads = insertvalue %Call %with.arenas, i64 %threads, 7
  store %Call %with.threads, ptr %call
  %context.word = ptrtoint ptr %context to i64
  %task = ptrtoint ptr @work to i64
  %data = ptrtoint ptr %call to i64
  br label %test
test:
  %started = phi i64 [ 1, %prepare ], [ %after, %scheduled ]
  %more = icmp slt i64 %started, %threads
  br i1 %more, label %schedule, label %own
schedule:  ; ThreadPool_Schedule
  %error = call ptr @api(ptr %api, i64 11, i64 40, i64 %context.word, i64 %task, i64 %data, i64 0, ptr %word.at)
  %failed = icmp ne ptr %error, null
  br i1 %failed, label %instead, label %scheduled
instead:  ; Error_Destroy; without a pool, this thread does the other's part
  %error.word = ptrtoint ptr %error to i64
  %destroyed = call ptr @api(ptr %api, i64 2, i64 24, i64 %error.word, i64 0, i64 0, i64 0, ptr %word.at)
  call void @work(ptr %call)
  br label %scheduled
scheduled:
  %after = add i64 %started, 1
  br label %test
own:
  call void @work(ptr %call)
  br label %done
done:
  ret ptr null
}
