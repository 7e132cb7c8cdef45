// Puts fragments into a video element, through Media Source Extensions.

import { type Format, type Fragment, TICKS, Unplayable } from "./feed.js";

/** Seconds that are kept on either side of the playhead. */
const KEPT_SECONDS = 30;

/** Safari on a phone has only the managed kind. */
export const Source: typeof MediaSource | undefined =
  globalThis.MediaSource ?? Reflect.get(globalThis, "ManagedMediaSource");

export class Screen {
  readonly #video: HTMLVideoElement;
  readonly #onChange: () => void;
  readonly #onFault: (error: unknown) => void;
  #media: { source: MediaSource; buffer: SourceBuffer } | undefined;
  #format: Format | undefined;
  /** The second of the broadcast's clock that is the video's 0. */
  #zero = 0;
  #queue: Fragment[] = [];
  #mustClear = false;
  #isRemoving = false;
  #isBusy = false;

  constructor(video: HTMLVideoElement, onChange: () => void, onFault: (error: unknown) => void) {
    this.#video = video;
    this.#onChange = onChange;
    this.#onFault = onFault;
    video.disableRemotePlayback = true;
  }

  /** Whether the video's buffered ranges still show what has been dropped. */
  get isClearing(): boolean {
    return this.#mustClear || this.#isRemoving;
  }

  /** The video's time for one of the broadcast's. */
  seconds(time: number): number {
    return time / TICKS - this.#zero;
  }

  time(seconds: number): number {
    return Math.round((seconds + this.#zero) * TICKS);
  }

  append(fragment: Fragment): void {
    this.#queue.push(fragment);
    void this.#work();
  }

  /** Drops all that it has been given. */
  clear(): void {
    this.#queue = [];
    this.#mustClear = true;
    void this.#work();
  }

  /** Lets the viewer seek between these seconds. */
  allow(from: number, to: number): void {
    const source = this.#media?.source;
    if (source?.readyState === "open" && from < to)
      source.setLiveSeekableRange(Math.max(0, from), to);
  }

  async #work(): Promise<void> {
    if (this.#isBusy) return;
    this.#isBusy = true;
    try {
      while (this.#mustClear || this.#queue.length > 0) await this.#step();
    } catch (error) {
      this.#media = this.#format = undefined;
      this.#queue = [];
      this.#onFault(error);
    } finally {
      this.#isBusy = false;
    }
  }

  async #step(): Promise<void> {
    const [first] = this.#queue;
    if (this.#mustClear || !first) {
      [this.#mustClear, this.#isRemoving] = [false, true];
      const removal = this.#change((buffer) => buffer.remove(0, Infinity));
      return removal.finally(() => (this.#isRemoving = false));
    }
    const other = this.#queue.findIndex((it) => it.format !== first.format);
    const run = this.#queue.splice(0, other < 0 ? Infinity : other);
    const header = isSame(first.format, this.#format) ? [] : await this.#adopt(first);
    if (run.some((it) => it.key)) await this.#trim();
    const bytes = join([...header, ...run.flatMap((it) => it.boxes)]);
    await this.#change((buffer) => buffer.appendBuffer(bytes));
    this.#onChange();
  }

  /** Makes ready for a new format, and returns its header. */
  async #adopt({ format, time, notice }: Fragment): Promise<Uint8Array[]> {
    const type = `video/mp4; codecs="${format.codecs}"`;
    if (!Source?.isTypeSupported(type)) throw new Unplayable(`this browser lacks ${format.codecs}`);
    const tracks = (it: Format | undefined) => it?.codecs.split(",").length;
    if (this.#media && tracks(format) === tracks(this.#format)) {
      if (format.codecs !== this.#format?.codecs) this.#media.buffer.changeType(type);
    } else {
      const [source, video] = [new Source(), this.#video];
      video.autoplay ||= !video.paused;
      video.src = URL.createObjectURL(source);
      await new Promise((resolve) => source.addEventListener("sourceopen", resolve));
      URL.revokeObjectURL(video.src);
      source.duration = Infinity;
      // Sound may start a little before the first picture.
      this.#zero = Math.floor((notice.dvr > 0 ? notice.oldest : time) / TICKS) - 1;
      this.#media = { source, buffer: source.addSourceBuffer(type) };
      this.#media.buffer.timestampOffset = -this.#zero;
    }
    this.#format = format;
    return format.header;
  }

  /** A paused video with nothing to go back to would otherwise keep all that comes. */
  async #trim(): Promise<void> {
    const { buffered, currentTime } = this.#video;
    if (buffered.length === 0) return;
    const until =
      Math.max(currentTime, buffered.end(buffered.length - 1) - 2 * KEPT_SECONDS) - KEPT_SECONDS;
    if (buffered.start(0) < until - KEPT_SECONDS / 2)
      await this.#change((it) => it.remove(0, until));
  }

  #change(change: (buffer: SourceBuffer) => void): Promise<void> {
    const buffer = this.#media?.buffer;
    return new Promise((resolve, reject) => {
      if (!buffer) return resolve();
      buffer.onupdateend = () => resolve();
      buffer.onerror = () => reject(new Error("the browser cannot read the broadcast"));
      change(buffer);
    });
  }
}

function isSame(one: Format, other: Format | undefined): boolean {
  return one === other || one.header.join() === other?.header.join();
}

function join(parts: Uint8Array[]): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    bytes.set(part, at);
    at += part.length;
  }
  return bytes;
}
