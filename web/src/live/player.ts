// Plays a broadcast. It starts from the server, leaves that once the swarm keeps up, and turns to it
// again whenever the swarm is about to let it stall.

import type { Sharing } from "../sharing.js";
import { Feed, type Fragment, Unplayable } from "./feed.js";
import { judge, type Taken } from "./merge.js";
import { Pace } from "./pace.js";
import { Screen, Source } from "./screen.js";

const TICK_MS = 100;
/** A feed that has ended is opened again after this. */
const RETRY_MS = 2000;
/** The server is asked when less than this is in hand and the swarm has been quiet for as long. */
const RESCUE_SECONDS = 0.25;
/** It is left when the swarm is this far ahead of the playhead. */
const RELEASE_SECONDS = 0.4;
/** A swarm that is further behind the server than this is not waited for. */
const MOST_LAG_SECONDS = 3;
/** Behind the edge, this much is fetched ahead of the playhead. */
const AHEAD_SECONDS = 20;
/** With no frames for this long, the broadcaster has stopped sending. */
const SILENCE_MS = 3000;
/** A second stall within this has the server send a lower rendition. */
const STALLS_MS = 20_000;

/**
 * `waiting` is for a broadcaster who is on air and sends nothing, and `off` for one who is not there.
 * It goes on by itself after either, and after `refused` once it has a good token.
 */
export type LiveState = "starting" | "playing" | "waiting" | "off" | "refused" | "unplayable";

export interface LiveStatus {
  state: LiveState;
  /** Why it is `unplayable`. */
  cause: string | undefined;
  /** The video's seconds between which it can seek, if the broadcaster allows that. */
  window: [number, number] | undefined;
  /** Whether the viewer has paused or gone back. */
  isBehind: boolean;
  /** Each one's bits per second, best first, and which is playing. */
  renditions: number[];
  rendition: number;
}

export interface LivePlayer {
  status(): LiveStatus;
  /** Keeps to one rendition. With no number, it takes the best that arrives in time. */
  choose(rendition?: number): void;
  /** Returns to the present. */
  goLive(): void;
  stop(): void;
}

class Refused extends Error {}

export class Player implements LivePlayer {
  readonly #sharing: Sharing;
  readonly #video: HTMLVideoElement;
  readonly #name: string;
  readonly #screen: Screen;
  readonly #pace: Pace;
  readonly #stop = new AbortController();
  /** The present from the server and from the swarm, and the past from either. */
  #server: Feed | undefined;
  #swarm: Feed | undefined;
  #past: Feed | undefined;
  #last: Taken | undefined;
  /** The latest fragment of the present. */
  #edge: Fragment | undefined;
  #isBehind = false;
  #pastFailures = 0;
  #pinned: number | undefined;
  #rendition = 0;
  #stalled = -Infinity;
  #fault: unknown;

  constructor(sharing: Sharing, video: HTMLVideoElement, name: string) {
    this.#sharing = sharing;
    this.#video = video;
    this.#name = name;
    this.#pace = new Pace(video);
    this.#screen = new Screen(
      video,
      () => this.#steer(),
      (error) => this.#recover(error),
    );
    const { signal } = this.#stop;
    if (!Source) {
      // An older iPhone plays HLS by itself.
      video.src = sharing.library.liveUrl(name, "m3u8");
      return;
    }
    const noteStart = () => this.#server && sharing.noteStart(this.#server.opened);
    video.addEventListener("canplay", noteStart, { signal, once: true });
    video.addEventListener("pause", () => this.#handlePause(), { signal });
    video.addEventListener("seeking", () => this.#handleSeek(), { signal });
    video.addEventListener("waiting", () => this.#handleStall(), { signal });
    const timer = setInterval(() => this.#tend(), TICK_MS);
    signal.addEventListener("abort", () => clearInterval(timer));
    this.#tend();
  }

  status(): LiveStatus {
    const notice = this.#last?.fragment.notice;
    return {
      state: this.#state(),
      cause: this.#fault instanceof Unplayable ? this.#fault.message : undefined,
      window: this.#window(),
      isBehind: this.#isBehind,
      renditions: this.#edge?.notice.renditions ?? [],
      rendition: notice?.rendition ?? 0,
    };
  }

  choose(rendition?: number): void {
    this.#pinned = rendition;
    this.#rendition = rendition ?? 0;
    this.#sharing.engine()?.choose(this.#name, rendition);
    if (this.#server) this.#openServer();
  }

  goLive(): void {
    this.#isBehind = false;
    this.#pace.restart();
    if (this.#past) this.#startAfresh();
    this.#steer();
    void this.#video.play().catch(() => {});
  }

  stop(): void {
    this.#stop.abort();
    for (const feed of [this.#server, this.#swarm, this.#past]) feed?.close();
    this.#server = this.#swarm = this.#past = undefined;
  }

  #state(): LiveState {
    if (this.#fault instanceof Unplayable) return "unplayable";
    if (!Source || performance.now() - (this.#edge?.came ?? -Infinity) < SILENCE_MS)
      return "playing";
    if (this.#fault instanceof Refused) return "refused";
    if (this.#past && !this.#past.outcome) return "playing";
    const isOnAir = (feed: Feed | undefined) =>
      feed && !feed.outcome && (feed.latest || !this.#fault);
    if (!isOnAir(this.#server) && !(this.#swarm?.latest && isOnAir(this.#swarm))) return "off";
    const heard = this.#edge?.came ?? this.#server?.heard ?? 0;
    return performance.now() - heard > SILENCE_MS ? "waiting" : "starting";
  }

  #window(): [number, number] | undefined {
    if (!this.#edge?.notice.dvr) return undefined;
    const { end, came, notice } = this.#edge;
    // While only the past is fetched, the present is not heard of.
    const unheard = this.#past && !this.#swarm ? (performance.now() - came) / 1000 : 0;
    const edge = this.#screen.seconds(end) + unheard;
    return [Math.max(0, this.#screen.seconds(notice.oldest), edge - notice.dvr), edge];
  }

  /** Seconds in hand, up to the end of a fragment. */
  #ahead(fragment = this.#last?.fragment): number {
    return fragment ? this.#screen.seconds(fragment.end) - this.#video.currentTime : 0;
  }

  #tend(): void {
    this.#pump();
    if (this.#stop.signal.aborted) return;
    const isDue = (feed: Feed | undefined) =>
      !feed || (feed.isSpent && performance.now() - feed.heard > RETRY_MS);
    const engine = this.#sharing.engine();
    if (engine && isDue(this.#swarm)) {
      this.#swarm = this.#open((signal) => engine.watch(this.#name, this.#pinned, signal));
    }
    const window = this.#window();
    if (window) this.#screen.allow(...window);
    if (this.#past || (this.#isBehind && this.#ahead() > AHEAD_SECONDS)) {
      if (this.#past?.isSpent && this.#pastFailures === 0) this.#past.heard = 0;
      if (isDue(this.#past)) this.#openPast();
    } else if (this.#needsServer()) {
      if (isDue(this.#server)) this.#openServer();
    } else if (this.#server && this.#mayLeaveServer()) {
      this.#closeServer();
    }
    this.#steer();
  }

  #needsServer(): boolean {
    const swarm = this.#swarm;
    if (!swarm?.latest || swarm.outcome || !this.#last) return true;
    const isQuiet = performance.now() - swarm.heard > 1000 * RESCUE_SECONDS;
    return isQuiet && this.#ahead() < RESCUE_SECONDS;
  }

  #mayLeaveServer(): boolean {
    const latest = this.#swarm?.latest;
    const isSame = latest?.notice.rendition === this.#last?.fragment.notice.rendition;
    return isSame && this.#pace.hasBegun && this.#ahead(latest) > RELEASE_SECONDS;
  }

  #steer(): void {
    if (this.#screen.isClearing) return;
    if (this.#isBehind) {
      this.#pace.skipHole();
      return;
    }
    // Its event is still to come, and following the edge now would undo it.
    if (this.#video.seeking && this.#isViewersSeek()) return;
    // The playhead drops back for a swarm that is a little behind the server, so as to leave that.
    const latest = this.#server && !this.#swarm?.outcome ? this.#swarm?.latest : undefined;
    const isNear = latest && this.#ahead(latest) > -MOST_LAG_SECONDS;
    this.#pace.follow(isNear ? this.#screen.seconds(latest.end) : Infinity);
  }

  /** Hands the screen what has come. */
  #pump(): void {
    for (const feed of [this.#past, this.#server, this.#swarm]) {
      if (feed?.outcome?.error) this.#note(feed.outcome.error);
      for (let fragment = feed?.waiting[0]; feed && fragment; fragment = feed.waiting[0]) {
        if (feed !== this.#past && fragment.end > (this.#edge?.end ?? 0)) this.#edge = fragment;
        const verdict = this.#judge({ feed, fragment });
        if (verdict === "wait") break;
        feed.shift();
        if (verdict === "drop") continue;
        this.#last = { feed, fragment };
        this.#fault = undefined;
        this.#pastFailures = 0;
        this.#screen.append(fragment);
      }
    }
  }

  #judge(next: Taken): ReturnType<typeof judge> {
    if (this.#past && next.feed !== this.#past) return "drop";
    if (this.#past && this.#ahead() > AHEAD_SECONDS) return "wait";
    const { key, notice } = next.fragment;
    // The node knows better which rendition arrives in time, so its choice takes over at a key frame.
    if (next.feed === this.#swarm && key && notice.rendition !== this.#rendition) {
      if (this.#ahead(next.fragment) < 0 && this.#last?.feed !== next.feed) return "drop";
      this.#rendition = notice.rendition;
      this.#closeServer();
      return "take";
    }
    return judge(next, this.#last);
  }

  #open(open: (signal: AbortSignal) => AsyncIterable<Uint8Array>): Feed {
    return new Feed(open, () => this.#pump());
  }

  #openServer(): void {
    this.#closeServer();
    const last = this.#last?.fragment;
    const isRecent = last && performance.now() - last.came < SILENCE_MS;
    const carriesOn = isRecent && last.notice.rendition === this.#rendition;
    this.#server = this.#open((signal) =>
      this.#fetch(carriesOn ? `&after=${last.end}` : "", signal),
    );
  }

  #closeServer(): void {
    this.#server?.close();
    this.#server = undefined;
  }

  /** Goes on from the last fragment, or else from the playhead. The swarm and the server take turns. */
  #openPast(): void {
    this.#closeServer();
    this.#past?.close();
    const goesOn = this.#last !== undefined;
    const time = this.#last?.fragment.end ?? this.#screen.time(this.#video.currentTime);
    const hasSwarm = this.#swarm?.latest && !this.#swarm.outcome && this.#pastFailures++ % 2 === 0;
    const engine = hasSwarm ? this.#sharing.engine() : undefined;
    this.#pastFailures ||= 1;
    this.#past = this.#open(
      (signal) =>
        engine?.replay(this.#name, time, goesOn, signal) ??
        this.#fetch(`&${goesOn ? "after" : "from"}=${time}`, signal),
    );
  }

  async *#fetch(place: string, signal: AbortSignal): AsyncGenerator<Uint8Array> {
    const url = `${this.#sharing.library.liveUrl(this.#name, "mp4")}?rendition=${this.#rendition}`;
    const { status, body } = await fetch(url + place, { signal, cache: "no-store" });
    if (status === 401 || status === 403) throw new Refused();
    if (status !== 200 || !body) {
      // The next broadcast of this name may have fewer renditions.
      this.#rendition = 0;
      throw new Error(`the server answers ${status}`);
    }
    const reader = body.getReader();
    for (let read = await reader.read(); !read.done; read = await reader.read()) {
      this.#sharing.countPlain(read.value.length);
      this.#sharing.followLive();
      yield read.value;
    }
  }

  #startAfresh(): void {
    this.#past?.close();
    this.#past = this.#last = undefined;
    this.#closeServer();
    this.#screen.clear();
  }

  #note(error: unknown): void {
    if (error instanceof Unplayable) this.stop();
    if (!(error instanceof DOMException && error.name === "AbortError")) this.#fault = error;
  }

  #recover(error: unknown): void {
    this.#note(error);
    this.#isBehind = false;
    this.#pace.restart();
    this.#startAfresh();
  }

  #handlePause(): void {
    this.#isBehind ||= this.#window() !== undefined;
    this.#video.playbackRate = 1;
  }

  #isViewersSeek(): boolean {
    return this.#window() !== undefined && this.#pace.hasBegun && !this.#pace.isSeeking;
  }

  #handleSeek(): void {
    const [window, at] = [this.#window(), this.#video.currentTime];
    if (!window || !this.#isViewersSeek()) return;
    if (at > window[1] - MOST_LAG_SECONDS) {
      this.goLive();
      return;
    }
    this.#isBehind = true;
    this.#video.playbackRate = 1;
    const { buffered } = this.#video;
    const range = buffered.length - 1;
    if (range >= 0 && buffered.start(range) <= at && at < buffered.end(range)) return;
    this.#startAfresh();
    this.#pastFailures = 0;
    this.#openPast();
  }

  #handleStall(): void {
    if (this.#video.seeking || this.#isBehind || !this.#pace.hasBegun) return;
    this.#pace.noteStall();
    const [before, now] = [this.#stalled, performance.now()];
    this.#stalled = now;
    const lower = this.#edge?.notice.renditions.findIndex(
      (rate, n) => n > this.#rendition && rate > 0,
    );
    const isAlone = this.#server && !this.#swarm?.latest && this.#pinned === undefined;
    if (!isAlone || now - before > STALLS_MS || lower === undefined || lower < 0) return;
    this.#rendition = lower;
    this.#openServer();
  }
}
