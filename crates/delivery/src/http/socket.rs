//! A connection as the HTTP client sees it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use hyper_util::client::legacy::connect::{Connected, Connection};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Replaces each NUL in the head of an answer with a space, as RFC 9110 (5.5) allows. The parser
/// would refuse the whole answer, and a webhook that got its 200 would be sent again.
pub(super) struct Socket {
    stream: Box<dyn Stream>,
    /// Requests go to a proxy that forwards them, and so name their whole URL.
    forwarded: bool,
    place: Place,
}

/// Where in an answer the next byte lies. Requests are not pipelined, so a write starts a new one.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    InLine,
    AfterLine,
    Body,
}

impl Place {
    fn clean(&mut self, bytes: &mut [u8]) {
        for byte in bytes {
            *self = match (*self, *byte) {
                (Self::Body, _) => return,
                (Self::AfterLine, b'\n') => Self::Body,
                (Self::InLine, b'\n') | (Self::AfterLine, b'\r') => Self::AfterLine,
                _ => Self::InLine,
            };
            if *byte == 0 {
                *byte = b' ';
            }
        }
    }
}

impl Socket {
    pub(super) fn new(stream: Box<dyn Stream>, forwarded: bool) -> Self {
        Self { stream, forwarded, place: Place::InLine }
    }
}

impl Connection for Socket {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.forwarded)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buf.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        self.place.clean(&mut buf.filled_mut()[start..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.place = Place::InLine;
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.place = Place::InLine;
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_head_is_cleaned_however_it_is_split() {
        for end in ["\r\n", "\n"] {
            let answer =
                |nul| format!("HTTP/1.1 200 OK{end}x: a{nul}{end}y: {nul}{end}{end}\0{end}\0");
            for size in 1..40 {
                let (mut bytes, mut place) = (answer('\0').into_bytes(), Place::InLine);
                bytes.chunks_mut(size).for_each(|piece| place.clean(piece));
                assert_eq!(bytes, answer(' ').as_bytes());
            }
        }
    }
}
