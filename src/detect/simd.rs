//! Wider vector instructions than the build may assume, used if the processor turns out to have them.

/// Runs `work`, compiled for AVX2 where that exists. Only code that is inlined into it gains, so the closure and
/// its loops must be `#[inline(always)]`. The source is the same either way, and so are the results: the compiler
/// neither fuses nor reorders floating-point operations.
#[inline(always)]
pub fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }

        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt")
        {
            // SAFETY: the function needs nothing but the features that were just detected.
            #[allow(unsafe_code)]
            return unsafe { with_avx2(work) };
        }
    }
    work()
}
