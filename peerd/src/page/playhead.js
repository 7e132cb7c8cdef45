// Tells the playback clock where the player really is, so that the origin is asked for nothing
// early and nothing late.

const PERIOD_MS = 1000;
const EVENTS = ["seeking", "seeked", "waiting", "playing", "pause", "ratechange"];

export const newPlayerName = () =>
  Array.from(crypto.getRandomValues(new Uint8Array(12)), (byte) => byte.toString(16).padStart(2, "0")).join("");

export function reportPlayhead(video, player, signal) {
  // Whether it has played since it started or last sought.
  let hasPlayed = false;

  function state() {
    if (video.seeking) hasPlayed = false;
    if (video.seeking || video.readyState < video.HAVE_CURRENT_DATA) return hasPlayed ? "stalled" : "seeking";
    if (video.paused) return "paused";
    if (video.readyState < video.HAVE_FUTURE_DATA) return hasPlayed ? "stalled" : "seeking";
    hasPlayed = true;
    return "playing";
  }

  function report() {
    if (video.readyState === video.HAVE_NOTHING || video.ended) return;
    const speed = Math.min(16, Math.max(0.1, video.playbackRate));
    const body = JSON.stringify({ player, position: Math.max(0, video.currentTime), speed, state: state() });
    // No other site can send the second, so it vouches for this page behind a proxy.
    const headers = { "Content-Type": "application/json", "X-Requested-With": "page" };
    // The clock runs on by itself if a report is lost.
    fetch("api/playhead", { method: "POST", headers, body, signal }).catch(() => {});
  }

  EVENTS.forEach((event) => video.addEventListener(event, report, { signal }));
  const timer = setInterval(report, PERIOD_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
}
