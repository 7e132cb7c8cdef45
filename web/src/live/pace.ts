// Keeps a video a little behind the live edge: further after a stall, and nearer again as time passes.

/** Seconds to have in hand: the least, the most, what a stall adds, and what each calm second takes off. */
const AIM = { least: 0.65, most: 6, stall: 0.5, recovery: 0.02 };
/** It begins with this much more, since the swarm will be that far behind the server. */
const SWARM_SECONDS = 0.3;
/** Within this of the aim, it plays at its own speed. */
const SLACK_SECONDS = 0.12;
/** This far beyond the aim it jumps. At the start it jumps at once, as the last key frame's backlog comes. */
const JUMP_SECONDS = { usual: 4, opening: 0.4 };
const OPENING_MS = 1500;
/** Viewers do not notice these speeds. */
const SPEED = { slow: 0.95, fast: 1.08 };

export class Pace {
  readonly #video: HTMLVideoElement;
  #aim = AIM.least + SWARM_SECONDS;
  #reviewed = performance.now();
  /** When it first had enough to play. */
  #began: number | undefined;
  /** Where it has itself sent the video. */
  #target: number | undefined;

  constructor(video: HTMLVideoElement) {
    this.#video = video;
  }

  get hasBegun(): boolean {
    return this.#began !== undefined;
  }

  /** Whether the seek under way is its own. */
  get isSeeking(): boolean {
    return Math.abs(this.#video.currentTime - (this.#target ?? Infinity)) < 0.01;
  }

  restart(): void {
    this.#began = undefined;
  }

  noteStall(): void {
    this.#aim = Math.min(AIM.most, this.#aim + AIM.stall);
  }

  /** Steps over a hole, such as an encoder's absence leaves. */
  skipHole(): void {
    const { buffered, currentTime, readyState, HAVE_FUTURE_DATA } = this.#video;
    const starts = Array.from({ length: buffered.length }, (_, range) => buffered.start(range));
    const next = starts.find((start) => start > currentTime);
    if (next !== undefined && readyState < HAVE_FUTURE_DATA) this.#seek(next + 0.01);
  }

  /** `edge` is the second up to which the stream can be relied on, if that is before what has come. */
  follow(edge = Infinity): void {
    const [video, now] = [this.#video, performance.now()];
    const { buffered } = video;
    this.#aim = Math.max(AIM.least, this.#aim - (AIM.recovery * (now - this.#reviewed)) / 1000);
    this.#reviewed = now;
    if (buffered.length === 0 || (video.paused && video.played.length > 0 && this.hasBegun)) return;
    const [start, end] = [buffered.start(buffered.length - 1), buffered.end(buffered.length - 1)];
    const surplus = Math.min(end, edge) - video.currentTime - this.#aim;
    const isOpening = now - (this.#began ?? now) < OPENING_MS;
    const isStuck = video.currentTime < start && video.readyState < video.HAVE_FUTURE_DATA;
    if (!this.hasBegun || isStuck || surplus > JUMP_SECONDS[isOpening ? "opening" : "usual"]) {
      // Starting on the first frame would leave nothing in hand.
      if (end - start < this.#aim) return;
      this.#seek(end - this.#aim);
      this.#began ??= now;
    } else if (Math.abs(surplus) > SLACK_SECONDS || surplus * (video.playbackRate - 1) < 0) {
      const speed =
        surplus > SLACK_SECONDS ? SPEED.fast : surplus < -2 * SLACK_SECONDS ? SPEED.slow : 1;
      if (video.playbackRate !== speed) video.playbackRate = speed;
    }
  }

  #seek(seconds: number): void {
    this.#target = this.#video.currentTime = seconds;
  }
}
